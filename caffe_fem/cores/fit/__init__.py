"""Find the fabric parameters with which columns and parcels match measurements."""
