"""A cheap stand-in for `report`, for the tests of commands that are not about the page."""


def without_pictures(result, path):
    path.write_text("a report")
    return path
