"""One HTML file that holds a result, its map, and all that is needed to show them."""

import importlib.util
import os
import sys
from datetime import datetime
from importlib import resources
from pathlib import Path

from ...aliases import FilePath, Network
from ...calls import public_call
from ...errors import InputError, MissingDependencyError
from ...files.writing import check_writable, write_whole
from ...inputs.model import prepared_network
from ...results.ac import ACResult
from ...studies.dispatch.result import DispatchResult
from ...studies.n2 import N2Result
from ...studies.screen import ScreenResult
from ..layout import layout
from .contents import contents_of
from .payload import Payload
from .subjects import Subjects, clipped

SUFFIXES = (".html", ".htm")
_DATA_BYTES = 4_600_000  # beside Plotly's 4.8 MB
_MOST_ROWS, _MOST_BRANCHES = 50_000, 60_000


def check_page(path: Path) -> None:
    """Refuse before the study what would fail after it."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} must end in .html.")
    if missing := [name for name in ("jinja2", "plotly") if importlib.util.find_spec(name) is None]:
        raise MissingDependencyError(f"A report needs the extra 'report': pip install {' '.join(missing)}")
    check_writable(path)


@public_call
def report(
    net: Network,
    result: ScreenResult | N2Result | ACResult | DispatchResult,
    path: FilePath,
    *,
    title: str | None = None,
) -> Path:
    """Write a result as one HTML file that opens offline: the verdict, what was not checked, tables and a map.

    The file stays under 10 MB. If rows have to be left out for that, it says which.

    Parameters
    ----------
    net
        The network that was studied, which gives the names and the map.
    result
        What `screen`, `screen_n2`, `screen_ac` or `secure_dispatch` returned.
    path
        Ends in .html. The file appears whole or not at all.
    title
        The heading; by default the network's name.

    Returns
    -------
    Path
        Where the file is.

    Examples
    --------
    >>> import tempfile
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=80)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     "Not secure" in lx.report(grid, lx.screen(grid), f"{folder}/report.html").read_text(encoding="utf-8")
    True
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name that ends in .html, not a {type(path).__name__}.")
    check_page(target := Path(path).expanduser())
    from jinja2 import Environment, StrictUndefined
    from jinja2.utils import htmlsafe_json_dumps
    from plotly.offline import get_plotlyjs

    host = prepared_network(net).host
    subjects = Subjects(host, getattr(result, "_names", None))
    contents, places, share = contents_of(result, subjects), layout(host), 1.0
    while True:
        payload = Payload(contents, subjects, places, int(share * _MOST_ROWS), int(share**0.5 * _MOST_BRANCHES))
        data = htmlsafe_json_dumps(payload.data, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        if (size := len(data.encode(errors="replace"))) <= _DATA_BYTES:
            break
        share *= 0.85 * _DATA_BYTES / size
    left_out = payload.left_out
    if contents.dropped:
        left_out.insert(0, f"The result lists only its worst violations, and counts {contents.dropped:,} more.")

    def asset(name: str) -> str:
        return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")

    own = getattr(host.net, "name", "")
    template = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(asset("page.html"))
    page = template.render(
        contents=contents, title=clipped(str(title or (own if own != "Unnamed Network" and own else ""))),
        left_out=left_out, computed_layout=places.computed, data=data, plotly=get_plotlyjs(), asset=asset,
        version=sys.modules["lodf_ext"].__version__, written=f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z}",
    )  # fmt: skip
    write_whole(target, lambda draft: draft.write_text(page, encoding="utf-8", errors="replace"))
    return target
