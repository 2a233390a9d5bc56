"""The columns and codes of MATPOWER's matrices, under the names that its manual gives them.

The constants count from 0, for NumPy. `INDEX_FUNCTIONS` counts from 1, for the statements in a `.m` file.
"""

# The bus matrix
BUS_I = 0  # the bus number
BUS_TYPE = 1  # PQ, PV, REF or ISOLATED
PD = 2  # load, MW
QD = 3  # load, Mvar
GS = 4  # MW that the shunt draws at 1 pu
BS = 5  # Mvar that the shunt injects at 1 pu
BUS_AREA = 6
VA = 8  # voltage angle, degrees
BASE_KV = 9
ZONE = 10
VMAX = 11  # pu
VMIN = 12  # pu

# The values of BUS_TYPE
PQ = 1
PV = 2
REF = 3
ISOLATED = 4

# The gen matrix
GEN_BUS = 0  # the bus number
PG = 1  # MW
QG = 2  # Mvar
QMAX = 3
QMIN = 4
VG = 5  # voltage set point, pu
MBASE = 6  # the machine's own base, MVA
GEN_STATUS = 7  # in service if positive
PMAX = 8
PMIN = 9

# The branch matrix
F_BUS = 0  # the bus number at the from end
T_BUS = 1  # the bus number at the to end
BR_R = 2  # resistance, pu
BR_X = 3  # reactance, pu
BR_B = 4  # total charging susceptance, pu
RATE_A = 5  # long-term rating, MVA; 0 for none
RATE_B = 6  # short-term rating
RATE_C = 7  # emergency rating
TAP = 8  # off-nominal turns ratio at the from end; 0 stands for 1
SHIFT = 9  # phase shift, degrees
BR_STATUS = 10

# The dcline matrix, which also starts with F_BUS and T_BUS. DC_ sets apart the names that other matrices use too.
DC_STATUS = 2
DC_PF = 3  # MW that enter at the from end
DC_VF = 7  # voltage set point at the from end, pu
DC_VT = 8  # voltage set point at the to end, pu
DC_PMIN = 9  # the limits of DC_PF
DC_PMAX = 10
QMINF = 11  # Mvar limits at the from end
QMAXF = 12
QMINT = 13  # Mvar limits at the to end
QMAXT = 14
LOSS0 = 15  # the loss in MW is LOSS0 + LOSS1 x DC_PF
LOSS1 = 16

# The gencost and dclinecost matrices
MODEL = 0  # PIECEWISE or POLYNOMIAL
NCOST = 3  # the number of points or coefficients
COST = 4  # the first column of those

# The values of MODEL
PIECEWISE = 1
POLYNOMIAL = 2


def _numbered_from(first: int, names: str) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=first)}


# The constants that each of MATPOWER's index functions returns. They stand in the order of its outputs, which is not
# always that of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": {
        **_numbered_from(1, "PQ PV REF NONE"),
        **_numbered_from(1, "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"),
        **_numbered_from(14, "LAM_P LAM_Q MU_VMAX MU_VMIN"),
    },
    "idx_gen": {
        **_numbered_from(1, "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"),
        **_numbered_from(22, "MU_PMAX MU_PMIN MU_QMAX MU_QMIN"),
        **_numbered_from(11, "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF"),
    },
    "idx_brch": {
        **_numbered_from(1, "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"),
        **_numbered_from(14, "PF QF PT QT MU_SF MU_ST"),
        **_numbered_from(12, "ANGMIN ANGMAX"),
        **_numbered_from(20, "MU_ANGMIN MU_ANGMAX"),
    },
    "idx_cost": {
        **_numbered_from(1, "PW_LINEAR POLYNOMIAL"),
        **_numbered_from(1, "MODEL STARTUP SHUTDOWN NCOST COST"),
    },
    "idx_ct": {
        **_numbered_from(1, "CT_LABEL CT_PROB CT_TABLE"),
        **_numbered_from(1, "CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH"),
        **_numbered_from(4, "CT_ROW CT_COL CT_CHGTYPE"),
        **_numbered_from(1, "CT_REP CT_REL CT_ADD"),
        "CT_NEWVAL": 7,
        **_numbered_from(7, "CT_TLOAD CT_TAREALOAD"),
        **_numbered_from(1, "CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P"),
        **_numbered_from(9, "CT_TGENCOST CT_TAREAGENCOST"),
        "CT_MODCOST_F": -1,
        "CT_MODCOST_X": -2,
    },
}
