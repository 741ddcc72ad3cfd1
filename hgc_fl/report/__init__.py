"""`report.html`: one page that needs no network, for one run or for several side by side."""

from hgc_fl.report.page import write_report

__all__ = ["write_report"]
