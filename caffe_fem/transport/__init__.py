"""What the ice carries: fabric, age, heat and its own surface."""
