"""Single terms: their variables, and how they are parsed, evaluated, differentiated and shown."""
