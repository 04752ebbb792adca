import pytest

from mfhpc.simulators.files.scripts import with_imports
from tests.support import write

OTHERS = ("k.csv", "data/k.json", "calls.log", "solve.py", "steel.env")


@pytest.mark.parametrize(
    ("script", "text", "brought_in"),
    [
        ("m.py", "def g(x):\n return np.loadtxt(HERE / 'k.csv') @ x", ["k.csv"]),
        ("m.py", "TABLE = 'k.csv'\nK = np.loadtxt(TABLE)", ["k.csv"]),
        ("m.py", "def g(x):\n with open(HERE / 'data' / 'k.json') as f: ...", ["data/k.json"]),
        ("m.py", "K = float(Path(os.path.join(HERE, 'k.csv')).read_text())", ["k.csv"]),
        ("m.py", "CALL = ['python', 'solve.py']\ndef g(x): subprocess.run(CALL)", ["solve.py"]),
        ("m.py", "LOG = HERE / 'calls.log'\ndef g(x):\n LOG.read_text()\n LOG.open('a')", []),
        ("m.py", "def g(x):\n recorder('-file', 'k.csv')\n return np.loadtxt('k.csv')", []),
        ("m.py", "def g(x):\n os.system('solver')\n return np.loadtxt('k.csv')", []),
        ("m.py", "print('see solve.py')", []),
        ("m.sh", '. "$(dirname $0)/steel.env"\npython -m solve', ["solve.py", "steel.env"]),
    ],
)
def test_what_a_script_reads_or_starts_but_not_what_it_makes(tmp_path, script, text, brought_in):
    for name in OTHERS:
        write(tmp_path / name, "1\n")
    found = with_imports([write(tmp_path / script, text)])[1:]
    assert sorted(str(file.relative_to(tmp_path)) for file in found) == brought_in
