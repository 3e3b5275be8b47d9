"""Exports of Qualtrics: a line of codes, one of questions, and in text one of import ids."""

from pymc_ggm.data.messages import columns_named, warn_about_data
from pymc_ggm.files.cells import Row
from pymc_ggm.files.request import Request

_BOOKKEEPING = {
    *("StartDate", "EndDate", "Status", "IPAddress", "Progress", "Finished", "RecordedDate"),
    *("Duration (in seconds)", "Duration__in_seconds_", "ResponseId", "ExternalReference"),
    *("RecipientLastName", "RecipientFirstName", "RecipientEmail", "LocationLatitude"),
    *("LocationLongitude", "DistributionChannel", "UserLanguage", "Q_RecaptchaScore"),
}


def heading_rows(top: list[Row]) -> int:
    """How many rows head the file if it is such an export, and otherwise 0."""
    for position, row in enumerate(top[1:3], start=1):
        if all(str(cell).startswith('{"ImportId"') for cell in row.cells if cell != ""):
            return position + 1
    starts = [row.cells[:2] for row in top[:2]]
    return 2 if starts == [["StartDate", "EndDate"], ["Start Date", "End Date"]] else 0


def set_aside(names: list[str], request: Request) -> list[str]:
    """The columns that record how the survey was taken, with a note."""
    aside = [name for name in names if name in _BOOKKEEPING and not request.mentions(name)]
    if aside:
        warn_about_data(
            f"The file is a Qualtrics export. Its own records were set aside: "
            f"{columns_named(aside)}. Name any that you want in columns=."
        )
    return aside
