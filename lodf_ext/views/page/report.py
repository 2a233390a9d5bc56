"""`lx.report`: writes one HTML file that holds a result, its map, and all that is needed to show them offline.

The page is the Jinja2 template `page.html`. The data, the style sheet, the scripts and Plotly are all pasted into it.
"""

import os
import sys
from datetime import datetime
from importlib import resources
from pathlib import Path
from typing import Any

from ...adapters.host import Host
from ...aliases import FilePath, Network
from ...calls import public_call
from ...errors import InputError
from ...extras import import_optional
from ...files.writing import check_writable, write_atomically
from ...inputs.model import prepared_network
from ...results.ac import ACResult
from ...studies.dispatch.result import DispatchResult
from ...studies.n2 import N2Result
from ...studies.screen import ScreenResult
from ..layout import Layout, grid_layout
from ..text import shortened
from .contents import Contents, contents_of
from .payload import build_payload
from .shared_lists import MAX_TEXT_LENGTH
from .subjects import SubjectLookup

REPORT_SUFFIXES = (".html", ".htm")
_MAX_JSON_BYTES = 4_600_000  # with Plotly's 4.8 MB, the file stays under 10 MB
_MAX_TABLE_ROWS = 50_000
_MAX_MAP_BRANCHES = 60_000
# JSON that is too large is packed again for this share of the allowed size, since not all of it shrinks in proportion.
_RETRY_SIZE_SHARE = 0.85
_PYPSA_DEFAULT_NAME = "Unnamed Network"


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
        The file to write, which must end in .html or .htm. It appears whole or not at all, and replaces an older one.
    title
        The heading. By default it is the network's name, or without one the kind of study.

    Returns
    -------
    Path
        Where the file is.

    Raises
    ------
    InputError
        If `path` has another suffix or cannot be written, if `result` is of another kind, or if a bus or branch of the
        study is missing from `net` or is connected elsewhere in it.
    NotANetworkError
        If `net` is neither a pandapower or PyPSA network nor a `Model`.
    MissingDependencyError
        If Jinja2 or Plotly is not installed. The extra `report` brings both.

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
    target = Path(path).expanduser()
    check_report_path(target)

    host = prepared_network(net).host
    # `contents_of` refuses an object that is no result, which has no `_names` either.
    subjects = SubjectLookup(host, getattr(result, "_names", None))
    contents = contents_of(result, subjects)
    layout = grid_layout(host)
    json_text, omissions = _json_within_size_limit(contents, subjects, layout)
    if contents.n_unlisted_violations:
        omissions.insert(
            0, f"The result lists only its worst violations, and counts {contents.n_unlisted_violations:,} more."
        )

    jinja2 = _import_for_report("jinja2")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string(_read_asset("page.html")).render(
        contents=contents,
        title=shortened(str(title or _network_name(host)), MAX_TEXT_LENGTH),
        omissions=omissions,
        layout_is_computed=layout.is_computed,
        json_text=json_text,
        plotly_script=_import_for_report("plotly.offline").get_plotlyjs(),
        read_asset=_read_asset,
        version=sys.modules["lodf_ext"].__version__,  # not imported, since the package imports this module
        written_at=f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z}",
    )
    write_atomically(target, lambda draft: draft.write_text(page, encoding="utf-8", errors="replace"))
    return target


def check_report_path(path: Path) -> None:
    """Raise an error if no report can be written to `path`. The command line asks this before it runs a study."""
    if path.suffix.lower() not in REPORT_SUFFIXES:
        raise InputError(f"{path} must end in .html.")
    _import_for_report("jinja2")
    _import_for_report("plotly")
    check_writable(path)


def _json_within_size_limit(contents: Contents, subjects: SubjectLookup, layout: Layout) -> tuple[str, list[str]]:
    """Return the page's data as JSON that is safe inside HTML, and sentences on what had to be left out of it.

    The numbers of table rows and of branches on the map are lowered until the JSON fits. The map shrinks more slowly.
    """
    to_json = _import_for_report("jinja2.utils").htmlsafe_json_dumps
    scale = 1.0
    while True:
        payload = build_payload(
            contents,
            subjects,
            layout,
            max_rows=int(scale * _MAX_TABLE_ROWS),
            max_branches=int(scale**0.5 * _MAX_MAP_BRANCHES),
        )
        json_text = to_json(payload.data, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        n_bytes = len(json_text.encode(errors="replace"))
        if n_bytes <= _MAX_JSON_BYTES:
            return json_text, payload.omissions
        scale *= _RETRY_SIZE_SHARE * _MAX_JSON_BYTES / n_bytes


def _network_name(host: Host) -> Any:
    """Return the name that the user has given the network, or "" if there is none."""
    name = getattr(host.net, "name", "")
    return name if name and name != _PYPSA_DEFAULT_NAME else ""


def _read_asset(file_name: str) -> str:
    """Return the text of the template, the style sheet or a script in this folder."""
    return resources.files(__package__).joinpath(file_name).read_text(encoding="utf-8")


def _import_for_report(module: str) -> Any:
    return import_optional(module, "A report")
