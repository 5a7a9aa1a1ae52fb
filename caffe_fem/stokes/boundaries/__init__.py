"""How the boundaries' constraints and tractions enter the Stokes equations."""
