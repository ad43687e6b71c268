"""Questions that are put alike to PX4 and to the stand-in, so that their answers can be compared."""
