"""The user's labels, cut to the room that a figure has for them."""

import unicodedata


def width(label: str) -> int:
    """In Latin letters. A Chinese or Japanese character takes the room of two."""
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in label)


def short(label: str, room: int) -> str:
    """On one line. The middle is what goes, as labels that start alike differ at their ends."""
    label = "".join(filter(str.isprintable, " ".join(label.split())))
    if width(label) <= room:
        return label
    kept = room
    while width(cut := f"{label[: kept - kept // 3]}…{label[len(label) - kept // 3 :]}") > room:
        kept -= 1
    return cut
