"""Counts emulated transfers against an app's timeout, as Flower counts real ones.

Each emulated link adds its drawn download and upload to the work's options, which travel on to the
worker. The worker then has only the rest of the timeout for a message.
"""

import json
from dataclasses import replace

from device_agents.compute.app_messages import Terms
from device_agents.protocol.messages import Work

_KEY = "emulated_link_s"


def link_s(work: Work) -> float:
    """Return the seconds that the emulated links above have charged to `work`."""
    return float(json.loads(work.options or "{}").get(_KEY, 0.0))


def charged(work: Work, seconds: float) -> tuple[Work, float]:
    """Return `work` with `seconds` on a link charged to it, and the share of those to wait for.

    That share is below 1 if the app's timeout ends first, since the server would then go on.
    """
    terms = Terms.from_text(work.options) if work.kind and seconds else None
    if not (terms and terms.common):
        return work, 1.0
    before, limit_s = link_s(work), terms.common.limit_s
    options = {**json.loads(work.options), _KEY: before + seconds}
    share = min(1.0, max(0.0, limit_s - before) / seconds)
    return replace(work, options=json.dumps(options)), share
