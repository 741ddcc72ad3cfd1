"""The server's training data: loading it, and splitting it into shards."""

from device_agents.shards.readers import ReadOptions
from hgc_fl.data.dataset import Dataset
from hgc_fl.data.sources import load_dataset
from hgc_fl.data.splitting import split

__all__ = ["Dataset", "ReadOptions", "load_dataset", "split"]
