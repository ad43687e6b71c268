"""The demo: a whole fleet on one machine, with residents who check every byte."""
