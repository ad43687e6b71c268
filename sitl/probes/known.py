"""Questions that the stand-in is known to answer otherwise than PX4. docs/stand-in.md lists them too."""

KNOWN = {
    ("refused-arming", "findings when ready"): "the first report after a boot of dev came empty, for no known reason",
}
