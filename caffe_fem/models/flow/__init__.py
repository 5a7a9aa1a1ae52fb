"""Ice flow coupled to its fabric and heat."""
