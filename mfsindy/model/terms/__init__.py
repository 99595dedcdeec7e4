"""An equation's terms: their variables, and how they are parsed, evaluated, differentiated and shown."""
