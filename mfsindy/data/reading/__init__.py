"""What all readers share: the options, the choice of format, dates, and joining sources into levels."""
