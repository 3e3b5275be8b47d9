"""Exports of Qualtrics: a line of codes, one of questions, and in text one of import ids."""

import re
from collections.abc import Sequence

from pymc_ggm.data.messages import Cure, columns_named, counted, warn_about_data
from pymc_ggm.files.cells import Cell, Row
from pymc_ggm.files.request import Request

_BOOKKEEPING = {
    *("StartDate", "EndDate", "Status", "IPAddress", "Progress", "Finished", "RecordedDate"),
    *("Duration (in seconds)", "Duration__in_seconds_", "ResponseId", "ExternalReference"),
    *("RecipientLastName", "RecipientFirstName", "RecipientEmail", "LocationLatitude"),
    *("LocationLongitude", "DistributionChannel", "UserLanguage"),
}
# Its optional records, such as Q_RecaptchaScore, and the clicks and times of a page.
_OPTIONAL = re.compile(
    r"Q_[A-Z][A-Za-z]\w*|.*_((First|Last)[ _]Click|Page[ _]Submit|Click[ _]Count)"
)
# The status of a preview or a test, as a code or in words.
_TRIAL_RUN = re.compile(r"1|2|9|17|.*\b(preview|test)\b.*", re.IGNORECASE)


def heading_rows(top: list[Row]) -> int:
    """How many rows head the file if it is such an export, and otherwise 0."""
    for position, row in enumerate(top[1:3], start=1):
        if all(str(cell).startswith('{"ImportId"') for cell in row.cells if cell != ""):
            return position + 1
    starts = [row.cells[:2] for row in top[:2]]
    return 2 if starts == [["StartDate", "EndDate"], ["Start Date", "End Date"]] else 0


def set_aside(names: list[str], request: Request) -> list[str]:
    """The columns that record how the survey was taken, with a note."""
    # Those come first that could be a question after all, so that the note shows them.
    own = [*filter(_OPTIONAL.fullmatch, names), *(name for name in names if name in _BOOKKEEPING)]
    if aside := [name for name in own if not request.mentions(name)]:
        warn_about_data(
            f"The file is a Qualtrics export. Its own records were set aside: "
            f"{columns_named(aside)}. Name any that you want in {Cure(columns=...)}."
        )
    return aside


def are_responses(statuses: Sequence[Cell], request: Request) -> list[bool]:
    """Whether each row is a respondent's, with a note. Who reads the status sorts them alone."""
    is_read = "Status" in [*(request.columns or []), *request.labels]
    kept = [is_read or not _TRIAL_RUN.fullmatch(str(status)) for status in statuses]
    if not any(kept):
        raise ValueError(
            "the file is a Qualtrics export without responses, previews and tests aside."
        )
    if not all(kept):
        warn_about_data(
            f"Set aside {counted(kept.count(False), 'row')} whose Status marks a preview or a test "
            f"of the Qualtrics survey. To keep them, name 'Status' in {Cure(columns=...)}."
        )
    return kept
