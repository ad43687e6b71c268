"""Shipped with the package; `skycache examples` writes these files out."""
