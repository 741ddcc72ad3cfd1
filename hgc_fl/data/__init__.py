"""Training data: where it comes from, and how it is cut into shards."""

from device_agents.shards.readers import Reading
from hgc_fl.data.dataset import Dataset
from hgc_fl.data.sources import load_dataset
from hgc_fl.data.splitting import split

__all__ = ["Dataset", "Reading", "load_dataset", "split"]
