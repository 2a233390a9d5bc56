"""A MATPOWER case: its matrices, checked, and what MATPOWER's manual derives from them.

`sources.py` makes a `Case` from a MATPOWER file, and `psse/raw.py` from a PSS/E file. `network.py` then builds the
pandapower net. The columns are explained in `columns.py`.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Bools, Floats, Ints, ints
from ...errors import InputError
from . import columns as col


class MatrixFormat(NamedTuple):
    """What one of a case's matrices must look like."""

    min_columns: int
    finite_columns: list[int]  # those that may hold neither NaN nor Inf


MATRIX_FORMATS = {
    "bus": MatrixFormat(
        min_columns=13,
        finite_columns=[col.BUS_I, col.BUS_TYPE, col.PD, col.QD, col.GS, col.BS, col.VA, col.BASE_KV],
    ),
    "gen": MatrixFormat(min_columns=10, finite_columns=[col.GEN_BUS, col.PG, col.QG, col.VG, col.GEN_STATUS]),
    "branch": MatrixFormat(
        min_columns=11,
        finite_columns=[col.F_BUS, col.T_BUS, col.BR_R, col.BR_X, col.BR_B, col.TAP, col.SHIFT, col.BR_STATUS],
    ),
    "dcline": MatrixFormat(
        min_columns=17,
        finite_columns=[col.F_BUS, col.T_BUS, col.DC_STATUS, col.DC_PF, col.DC_VF, col.DC_VT, col.LOSS0, col.LOSS1],
    ),
    "gencost": MatrixFormat(min_columns=4, finite_columns=[col.MODEL, col.NCOST]),
    "dclinecost": MatrixFormat(min_columns=4, finite_columns=[col.MODEL, col.NCOST]),
}
_REQUIRED_FIELDS = ("baseMVA", "bus", "gen", "branch")
_DC_GRID_FIELDS = ("dcconv", "convdc")  # the converters of MatACDC and PowerModelsACDC
# All fields of a case that are looked at.
FIELDS = ("baseMVA", *MATRIX_FORMATS, "bus_name", "gen_name", "branch_name", *_DC_GRID_FIELDS)
_MAX_BUS_NUMBER = np.iinfo(np.int32).max


class Case:
    """A valid case. The constructor takes the fields by their names, and raises an InputError for a faulty one.

    Except in the matrices and in `bus_numbers`, a bus is given by its row in the bus matrix.

    Attributes
    ----------
    locate
        Given a field's name and a row from 0, returns the file and, if known, the line, for messages.
    base_mva
        The base of the per-unit values.
    bus, gen, branch, dcline, gencost, dclinecost
        The matrices. One that the case does not have has no rows.
    bus_numbers
        The file's number of each bus.
    gen_bus, from_bus, to_bus, dcline_from_bus, dcline_to_bus
        The bus of each generator, and those at the ends of each branch and DC line.
    bus_in_service, gen_in_service, branch_in_service, dcline_in_service
        A flag for each row. Whatever is connected to an isolated bus is out of service.
    tap_ratio
        The turns ratio of each branch, with 1 where the file has 0.
    """

    def __init__(self, fields: Mapping[str, Any], locate: Callable[[str, int], str]) -> None:
        self._fields = fields
        self.locate = locate
        self._check_fields()
        self.base_mva = float(fields["baseMVA"].item())
        self.bus = self._checked_matrix("bus")
        self.gen = self._checked_matrix("gen")
        self.branch = self._checked_matrix("branch")
        self.dcline = self._checked_matrix("dcline")
        self.gencost = self._checked_matrix("gencost")
        self.dclinecost = self._checked_matrix("dclinecost")
        self.bus_numbers = self._checked_bus_numbers()
        self._check_values()

        self.gen_bus = self._bus_rows("gen", self.gen[:, col.GEN_BUS])
        self.from_bus = self._bus_rows("branch", self.branch[:, col.F_BUS])
        self.to_bus = self._bus_rows("branch", self.branch[:, col.T_BUS])
        self.dcline_from_bus = self._bus_rows("dcline", self.dcline[:, col.F_BUS])
        self.dcline_to_bus = self._bus_rows("dcline", self.dcline[:, col.T_BUS])

        self.bus_in_service: Bools = self.bus[:, col.BUS_TYPE] != col.ISOLATED
        self.gen_in_service = self._in_service(self.gen[:, col.GEN_STATUS], self.gen_bus)
        self.branch_in_service = self._in_service(self.branch[:, col.BR_STATUS], self.from_bus, self.to_bus)
        self.dcline_in_service = self._in_service(
            self.dcline[:, col.DC_STATUS], self.dcline_from_bus, self.dcline_to_bus
        )
        self.tap_ratio = np.where(self.branch[:, col.TAP] == 0, 1.0, self.branch[:, col.TAP])

    def names(self, matrix_name: str) -> Any:
        """Return an array with a name for each row of "bus", "gen" or "branch", and None where the file has none."""
        names = self._fields.get(f"{matrix_name}_name")
        n_rows = len(getattr(self, matrix_name))
        if not isinstance(names, list) or len(names) != n_rows:
            return np.full(n_rows, None)
        return np.array([(name.strip() or None) if isinstance(name, str) else None for name in names], dtype=object)

    @cached_property
    def voltage_setpoint_pu(self) -> Floats:
        """The voltage that is held at each bus, or NaN where none is.

        At a PV or reference bus it is the set point of the last generator that runs there. The ends of a running DC
        line come after the generators, and hold the voltage at a PQ bus too.
        """
        setpoint_pu = np.full(len(self.bus), np.nan)
        setpoint_pu[self.gen_bus[self.gen_in_service]] = self.gen[self.gen_in_service, col.VG]
        setpoint_pu[self.bus[:, col.BUS_TYPE] == col.PQ] = np.nan
        running = self.dcline_in_service
        setpoint_pu[self.dcline_from_bus[running]] = self.dcline[running, col.DC_VF]
        setpoint_pu[self.dcline_to_bus[running]] = self.dcline[running, col.DC_VT]
        return setpoint_pu

    @cached_property
    def slack_buses(self) -> Ints:
        """The reference buses at which a unit runs, or else the first bus whose voltage a unit holds."""
        is_regulated = ~np.isnan(self.voltage_setpoint_pu)
        if not is_regulated.any():
            raise InputError(
                f"{self.locate('gen', 0)}: no unit runs at a reference or PV bus, so the case has no slack. "
                "Put one in service."
            )
        reference_buses = np.flatnonzero(is_regulated & (self.bus[:, col.BUS_TYPE] == col.REF))
        return reference_buses if len(reference_buses) else np.flatnonzero(is_regulated)[:1]

    @cached_property
    def injection_mw(self) -> Floats:
        """The net injection at each bus in the DC model: generators and DC lines, less the load and the shunt."""
        injection_mw = -self.bus[:, col.PD] - self.bus[:, col.GS]
        sent_mw = self.dcline[:, col.DC_PF]
        received_mw = sent_mw * (1 - self.dcline[:, col.LOSS1]) - self.dcline[:, col.LOSS0]
        np.add.at(injection_mw, self.gen_bus, np.where(self.gen_in_service, self.gen[:, col.PG], 0.0))
        np.add.at(injection_mw, self.dcline_from_bus, np.where(self.dcline_in_service, -sent_mw, 0.0))
        np.add.at(injection_mw, self.dcline_to_bus, np.where(self.dcline_in_service, received_mw, 0.0))
        return injection_mw

    def _check_fields(self) -> None:
        """Refuse a case that lacks a field, has a DC grid, or has no usable baseMVA."""
        fields = self._fields
        for name in _REQUIRED_FIELDS:
            if name not in fields:
                raise InputError(f"{self.locate(name, 0)}: the case has no {name}. Give a MATPOWER case file.")
        for name in _DC_GRID_FIELDS:
            if name in fields and (isinstance(fields[name], list) or np.size(fields[name])):
                raise InputError(
                    f"{self.locate(name, 0)}: {name} holds the converters of a DC grid, which is not modelled. "
                    "Stand in for it with dcline rows or fixed injections."
                )
        base_mva = fields["baseMVA"]
        if not (isinstance(base_mva, np.ndarray) and base_mva.size == 1 and 0 < base_mva.item() < np.inf):
            raise InputError(f"{self.locate('baseMVA', 0)}: baseMVA must be one positive number.")

    def _checked_matrix(self, name: str) -> Floats:
        """Return a matrix that fits its format. Any but the bus matrix may be missing or written as []."""
        min_columns = MATRIX_FORMATS[name].min_columns
        matrix = self._fields.get(name, np.zeros((0, 0)))
        if not isinstance(matrix, np.ndarray) or (matrix.shape[1] < min_columns and (matrix.size or name == "bus")):
            raise InputError(
                f"{self.locate(name, 0)}: {name} must be a matrix of numbers with {min_columns} columns or more."
            )
        if not matrix.size:
            return np.zeros((0, min_columns))
        is_finite = np.isfinite(matrix[:, MATRIX_FORMATS[name].finite_columns]).all(axis=1)
        self._refuse_rows(name, ~is_finite, "has NaN or Inf where a number is needed")
        return matrix

    def _checked_bus_numbers(self) -> pd.Index:
        numbers = self.bus[:, col.BUS_I]
        is_invalid = (numbers % 1 != 0) | (numbers < 1) | (numbers > _MAX_BUS_NUMBER)
        self._refuse_rows("bus", is_invalid, "needs a whole number from 1")
        bus_numbers = pd.Index(numbers.astype(np.int64))
        self._refuse_rows("bus", bus_numbers.duplicated(), "has the number of an earlier bus")
        return bus_numbers

    def _check_values(self) -> None:
        """Refuse codes and values that have no meaning."""
        has_known_type = np.isin(self.bus[:, col.BUS_TYPE], [col.PQ, col.PV, col.REF, col.ISOLATED])
        self._refuse_rows("bus", ~has_known_type, "needs a type from 1 to 4")
        self._refuse_rows("bus", self.bus[:, col.BASE_KV] < 0, "has a negative baseKV")
        self._refuse_rows("branch", ~np.isin(self.branch[:, col.BR_STATUS], [0, 1]), "needs a status of 0 or 1")
        ratings_and_ratio = self.branch[:, [col.RATE_A, col.RATE_B, col.RATE_C, col.TAP]]
        self._refuse_rows("branch", (ratings_and_ratio < 0).any(axis=1), "has a negative rating or ratio")
        self._refuse_rows("dcline", self.dcline[:, col.LOSS1] >= 1, "loses all that it carries")

    def _bus_rows(self, matrix_name: str, numbers: Floats) -> Ints:
        """Turn a column of bus numbers, from the matrix of that name, into rows of the bus matrix."""
        rows = ints(self.bus_numbers.get_indexer(numbers))
        self._refuse_rows(matrix_name, rows < 0, "names a bus that the case does not have")
        return rows

    def _in_service(self, status: Floats, *buses_at_each_end: Ints) -> Bools:
        in_service = status > 0
        for buses in buses_at_each_end:
            in_service &= self.bus_in_service[buses]
        return in_service

    def _refuse_rows(self, matrix_name: str, is_faulty: Any, fault: str) -> None:
        """Raise an InputError for the first faulty row of a matrix, if there is one."""
        if is_faulty.any():
            row = int(is_faulty.argmax())
            raise InputError(
                f"{self.locate(matrix_name, row)}: row {row + 1} of {matrix_name} {fault}. Correct that row."
            )
