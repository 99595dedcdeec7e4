"""What a result holds, and what is done with it: describing, saving, simulating, exporting and design."""
