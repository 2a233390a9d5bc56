"""Shortens names and other texts for the pictures and the HTML report."""


def shortened(text: str, max_length: int) -> str:
    """Return the text with at most `max_length` characters. If it had more, the last one is an ellipsis."""
    if len(text) <= max_length:
        return text
    return text[: max_length - 1] + "\u2026"
