"""Questions that the stand-in is known to answer otherwise than PX4. docs/stand-in.md lists them too."""

KNOWN = {
    ("too-early", "has a position at first"): "the stand-in has no position until it is ready to arm",
    ("refused-arming", "findings when ready"): "the first report after a boot of dev came empty, for no known reason",
    ("return-with-no-landing", "seconds until disarmed"): "the stand-in retraces a mission faster",
}
