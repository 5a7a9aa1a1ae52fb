"""A surface that moves with the ice and the snowfall."""
