"""The mission file, and what is made from it before anyone leaves for the field."""
