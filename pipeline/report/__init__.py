"""The report on a comparison: one self-contained HTML page, and its figures."""

from pipeline.report.page import Report, render

__all__ = ["Report", "render"]
