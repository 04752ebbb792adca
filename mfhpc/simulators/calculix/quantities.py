"""The names of CalculiX's results: on a print card, in the .dat file and in the .frd file."""

FREQUENCY, BUCKLING_FACTOR = "frequency", "buckling factor"
EIGENVALUES = (FREQUENCY, BUCKLING_FACTOR)

# The table that each key of a print card gives.
TABLES = {
    "U": "displacements",
    "V": "velocities",
    "RF": "forces",
    "NT": "temperatures",
    "RFL": "heat generation",
    "PS": "static pressures",
    "PN": "network pressures",
    "MF": "mass flows",
    "S": "stresses",
    "E": "strains",
    "ME": "mechanical strains",
    "PEEQ": "equivalent plastic strain",
    "ENER": "internal energy density",
    "SDV": "internal state variables",
    "HFL": "heat flux",
    "ELSE": "internal energy",
    "ELKE": "kinetic energy",
    "EVOL": "volume",
    "EMAS": "mass",
    "CSTR": "contact stress",
    "CDIS": "relative contact displacement",
    "CELS": "contact print energy",
    "SOF": "total surface force",
    "CF": "total surface force",
    "CFN": "total normal surface force",
    "CFS": "total shear surface force",
}
_TOTALS = {
    "RF": "total force",
    "RFL": "total heat generation",
    "ELSE": "total internal energy",
    "ELKE": "total kinetic energy",
    "EVOL": "total volume",
    "EMAS": "total mass",
}
# The keys that lead to each table.
KEYS = {
    name: {key for key, other in (*TABLES.items(), *_TOTALS.items()) if other == name}
    for name in (*TABLES.values(), *_TOTALS.values())
}
CONTACT_FORCES = ("CF", "CFN", "CFS")
for _key in CONTACT_FORCES:
    KEYS[TABLES[_key]] |= {*CONTACT_FORCES, "SOM", "SOAREA"}
KEYS[TABLES["NT"]] |= {"TS"}
KEYS[TABLES["PEEQ"]] |= {"CEEQ", "CE", "PE"}

DISPLACEMENTS = ["vx", "vy", "vz", "rx", "ry", "rz"]  # rotations only with user elements
_STRAINS = ["exx", "eyy", "ezz", "exy", "eyz", "exz"]
# Blocks of the .frd file that hold what a table does: the table's key, and the block's columns.
BLOCKS = {
    "DISP": ("U", DISPLACEMENTS),
    "VELO": ("V", ["vx", "vy", "vz"]),
    "FORC": ("RF", ["fx", "fy", "fz", "mx", "my", "mz"]),
    "NDTEMP": ("NT", ["value"]),
    "RFL": ("RFL", ["value"]),
    "STRESS": ("S", ["sxx", "syy", "szz", "sxy", "syz", "sxz"]),  # not the table's order
    "TOSTRAIN": ("E", _STRAINS),
    "MESTRAIN": ("ME", _STRAINS),
    "PE": ("PEEQ", ["pe"]),
    "ENER": ("ENER", ["energy"]),
    "FLUX": ("HFL", ["qx", "qy", "qz"]),
}
# The block CONTACT holds two tables side by side.
CONTACT_COLUMNS = {
    TABLES["CDIS"]: {"copen": "normal", "cslip1": "tang1", "cslip2": "tang2"},
    TABLES["CSTR"]: {"cpress": "press", "cshear1": "tang1", "cshear2": "tang2"},
}
NODAL = {TABLES[key] for key in ("U", "V", "RF", "NT", "RFL")}

# Only what is linear in the displacements has a real and an imaginary part.
LINEAR = NODAL | {TABLES[key] for key in ("S", "E", "ME", "HFL", "CSTR", "CDIS", "SOF")}
LINEAR |= {_TOTALS["RF"], _TOTALS["RFL"], "moment about the center of gravity", "zzstr"}
# These have no rows while nothing touches.
ZERO_WHEN_OPEN = {TABLES["CSTR"], TABLES["CELS"]}


def spellings(quantity: str) -> set[str]:
    """Return the names that a user's `quantity` may stand for."""
    name = " ".join(quantity.lower().split())
    key = BLOCKS[name.upper()][0] if name.upper() in BLOCKS else name.upper()
    plurals = {f"{name}s", f"{name}es", f"{name.removesuffix('y')}ies"}
    singulars = {name.removesuffix("s"), name.removesuffix("es"), name.replace("ies", "y")}
    return {name, TABLES.get(key, name), *plurals, *singulars}


def is_eigenvalue(quantity: str) -> bool:
    return not spellings(quantity).isdisjoint(EIGENVALUES)
