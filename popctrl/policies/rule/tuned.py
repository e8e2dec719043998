"""The result of tuning a rule. It is plain data, so a checkpoint can hold it."""

from msgspec import Struct

from popctrl.core.report_section import ReportSection


class Tuned(Struct):
    """The `values` of the tuned parameters, with what the results say of the tuning and of the cost around them."""

    values: dict[str, float]
    summary: ReportSection
    sensitivity: ReportSection
