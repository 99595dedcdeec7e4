"""What a law is made of: its variables, its terms and parameters, their prior, and how it is measured."""
