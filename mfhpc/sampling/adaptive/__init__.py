"""What `auto` and `kde-ais` share: a surrogate of HF, and densities that aim at its failures."""
