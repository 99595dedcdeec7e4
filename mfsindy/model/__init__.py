"""What a law is made of: variables, terms, the prior over them, and how it is measured."""
