import pytest

from mfhpc.simulators.python.fingerprint import fingerprint

START = "import collections, dataclasses, functools, threading, numpy as np, scipy.interpolate\n"
BEAM = "class Beam:\n def __init__(s, k): s.k, s.n, s.log = k, 0, []\n"
# In each, VALUE decides what f computes. Calling f changes nothing that does.
MODELS = [
    "K = VALUE\ndef f(x): return K * x",
    "def helper(x): return VALUE * x\ndef f(x): return helper(x)",
    "P = {'a': [1, {'k': VALUE}]}\ndef f(x): return P['a'][1]['k'] * x",
    "@dataclasses.dataclass\nclass P:\n k: float\np = P(VALUE)\ndef f(x): return p.k * x",
    "@dataclasses.dataclass(slots=True)\nclass P:\n k: float\nf = lambda x, p=P(VALUE): p.k",
    BEAM + " def g(s, x):\n  s.n += 1\n  s.log.append(x)\n  return s.k * x\nf = Beam(VALUE).g",
    BEAM + " def __call__(s, x): return s.h(x)\n def h(s, x): return VALUE * x\nf = Beam(1)",
    BEAM + "def f(x): return Beam(VALUE).k * x",
    "class C:\n k = VALUE\ndef f(x): return C.k * x",
    "f = functools.partial(lambda x, p: p['k'] * x, p={'k': VALUE})",
    "def f(x): return sum(VALUE * y for y in [x])",
    "def f(x, *, k=VALUE): return k * x",
    "def f(x): return dict(a=1, b=2).get('a') + np.clip(x, a_min=0, a_max=VALUE)",
    "T = np.array([1.0, VALUE])\ndef f(x): return T[1] * x",
    "t = scipy.interpolate.CubicSpline([0, 1, 2], [0, VALUE, 0])\ndef f(x): return t(x)",
    "@functools.lru_cache\ndef h(x): return VALUE * x\ndef f(x): return h(x)",
    "f = np.vectorize(lambda x: VALUE * x)",
    "n = 0\ndef f(x):\n global n\n n += 1\n return VALUE",
    "S = {'k': VALUE, 'calls': 0}\ndef f(x):\n S['calls'] += 1\n return S['k']",
    "C = {}\ndef f(x):\n if x not in C:\n  C[x] = VALUE\n return C[x]",
    "n, lock = [0], threading.Lock()\ndef f(x):\n with lock:\n  n[0] += 1\n return VALUE",
    "n = collections.Counter()\ndef f(x):\n n['hf'] += 1\n return VALUE",
    "def make():\n seen = []\n return lambda x: seen.append(x) or VALUE\nf = make()",
    "def f(x):\n f.calls += 1\n return VALUE\nf.calls = 0",
    # Something else of the same name is written to.
    BEAM + "k = VALUE\ndef f(x):\n b = Beam(1)\n b.k = k * x\n return b.k",
    "L = [VALUE]\ndef h(x):\n L = []\n L.append(x)\n return L\nf = lambda x: h(x)[0] * L[0]",
    BEAM + "p = Beam(VALUE)\ndef f(x):\n q = Beam(1)\n q.k = p.k * x\n return q.k",
    "def f(x, p={'k': VALUE}):\n p = dict(p)\n p['k'] *= x\n return p['k']",
    # A setting lies beside what is written.
    "P = {'steel': {'k': VALUE, 'E': 0}}\ndef f(x):\n P['steel']['E'] = x\n return P['steel']['k']",
    "P = collections.OrderedDict(k=VALUE, n=0)\ndef f(x):\n P['n'] += 1\n return P['k']",
    "P = np.array([0, VALUE])\ndef f(x):\n P[0] = x\n return P[1]",
    "f = functools.partial(lambda log, x: log.append(x) or VALUE, [])",
    "def m():\n n = 0\n def f(x):\n  nonlocal n\n  n += 1\n  return VALUE\n return f\nf = m()",
    "class B:\n @functools.cached_property\n def k(s): return VALUE\nf = lambda x, b=B(): b.k",
    # The code does not name it.
    "class B:\n def __init__(s): s.k = VALUE\nT = {'a': B}\nf = lambda x: T['a']().k",
    "class B:\n def distribution_a(s): return VALUE\n"
    "f = lambda x, n='a': getattr(B(), 'distribution_' + n)()",
    "P = collections.namedtuple('P', 'k', defaults=[VALUE])\nf = lambda x: P().k",
    "K = VALUE\nf = lambda x: eval('K * x')",
    "@dataclasses.dataclass\nclass P:\n k: float\nf = lambda x, p=P(VALUE): len(str(p))",
    # A library holds it.
    "f = np.poly1d([VALUE, 1])",
    "import scipy.sparse as s\nT = s.linalg.splu(s.csc_array([[VALUE]]))\nf = lambda x: T.nnz",
    "f = functools.singledispatch(abs)\nf.register(float, lambda x: VALUE)",
    "h0 = lambda: VALUE\n"
    + "".join(f"h{i + 1} = lambda: h{i}()\n" for i in range(30))
    + "f = lambda x: h30()",
]


def define(source, value=2.0):
    names = {"__name__": "a_users_script"}
    exec(
        compile(
            START + source.replace("VALUE", repr(value)), "<script>", "exec", dont_inherit=True
        ),
        names,
    )
    return names["f"]


@pytest.mark.parametrize("source", MODELS)
def test_it_sees_what_decides_the_answer_and_nothing_else(source):
    function = define(source)
    before = fingerprint(function)
    function(1.0)
    assert fingerprint(function) == before == fingerprint(define(source))
    assert fingerprint(define(source, 3.0)) != before


def test_comments_layout_and_local_names_are_no_change():
    plain = "def f(x):\n y = 2 * x\n return y + 1"
    dressed = "def f(x):\n  'Docs.'\n  # why\n  z = (2 *\n x)\n\n  return z + 1"
    assert fingerprint(define(plain)) == fingerprint(define(dressed))
