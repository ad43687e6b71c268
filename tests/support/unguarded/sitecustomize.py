"""Python runs this as it starts, if this folder is on PYTHONPATH. It takes one guard out of each daemon."""

import os
import sys

if sys.orig_argv[3:5] in (["skycache", "node"], ["skycache", "coordinator"]):
    from tests.support.guards import GUARDS

    GUARDS[os.environ["WITHOUT_GUARD"]].take_out()
