"""Times replies that share a site's link, while their sum streams out over the uplink.

Replies that are under way get equal shares of the link, and the sum gets no further than the
latest of them. While many share the link, that reply is slower than the uplink, which idles.

Amounts are in ms of the site's link. The *level* is how much a reply would have sent that had
been under way all along. Each ends when the level has risen by a reply's length since its start.
"""

import numpy as np
from numpy.typing import NDArray


def summed_ms(
    starts: NDArray[np.float64], site_ms: float, uplink_ms: float, rough: bool = False
) -> NDArray[np.float64]:
    """Return for each worker's reply when its sum with the earlier ones has crossed the uplink.

    `starts` is when the replies begin to be sent (rounds x replies), ascending in each round. A
    reply alone takes `site_ms` on the link that the workers share, and a sum `uplink_ms` on the
    uplink. The bandwidth that later replies take is left out, so the time is exact for the last
    one. A `rough` answer leaves out the uplink's idling too, and is several times quicker to
    compute.
    """
    count = starts.shape[1]
    earlier = np.arange(count) * site_ms
    backlog = np.maximum.accumulate(starts - earlier, axis=1) + earlier - starts
    arrived = starts + backlog + site_ms
    times: NDArray[np.float64] = np.maximum(arrived, starts + uplink_ms)
    abreast = int(uplink_ms // site_ms) if site_ms else count  # So many keep up with the uplink.
    if rough or not 0 < abreast < count:
        return times
    levels = _levels(backlog, site_ms)
    for last in range(abreast, count):
        # What is left of each once only `abreast` replies are still under way.
        left = levels[:, last - abreast + 1 : last + 1] - levels[:, last - abreast, None]
        held_up = arrived[:, last] - left.sum(axis=1) + left[:, -1] * uplink_ms / site_ms
        times[:, last] = np.where(left[:, -1] < site_ms, held_up, times[:, last])
    return times


def _levels(backlog: NDArray[np.float64], site_ms: float) -> NDArray[np.float64]:
    """Return, at each reply's start, how much a reply under way all along would have sent.

    The replies share one link equally. Amounts are in ms of that link (rounds x replies), and a
    whole reply is `site_ms`. `backlog` is what the earlier replies still have to send at that
    moment, which fixes the result.
    """
    levels = np.zeros_like(backlog)
    for reply in range(1, backlog.shape[1]):
        ends = np.cumsum(levels[:, reply - 1 :: -1] + site_ms, axis=1)
        levels[:, reply] = ((ends - backlog[:, reply, None]) / np.arange(1, reply + 1)).max(axis=1)
    return levels
