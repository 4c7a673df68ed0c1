"""Files as people really save them."""

import gzip
import pickle

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse

from jaxou.cli.spec import SweepSpec
from jaxou.files.inputs import read_points, read_profiles
from jaxou.files.source import Source

from interpreter import run

B = np.array([[2.5, -1, 0], [-0.25, 3, 1e-5], [0, -1250.5, 4]])
NAMES = ["V1 left", "Müller", "c"]
FRAME = pandas.DataFrame(B, NAMES, NAMES)
PLAIN = "2.5,-1,0\n-0.25,3,1e-05\n0,-1250.5,4\n"

TEXTS = {
    "plain": PLAIN,
    "spaces and a comment": "# B\n 2.5  -1 0\n\n-0.25 3 1e-05 # slow\n0 -1250.5 4",
    "tabs": PLAIN.replace(",", "\t"),
    "spaces after commas": PLAIN.replace(",", ", "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": PLAIN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": '"2,5",-1,0\n"-0,25",3,"0,00001"\n0,"-1250,5",4',
    "thousands": "sep=;\n2,5;-1;0\n-0,25;3;1E-05\n0;-1.250,5;4",
    "old line ends": PLAIN.replace("\n", "\r"),
    "typographic minus": PLAIN.replace("-", "−"),
    "Fortran": "0.25D+01 -1.0d0 0.0-300\n-.25 3. 1.0D-05\n0 -1250.5 +4",
    "Excel margins": "My matrix,,,,\r\n,,,,\r\n" + "".join(f",{x},\r\n" for x in PLAIN.split()),
    "title with a number": "Run 7\n" + PLAIN.replace(",", " "),
    "pandas": pandas.DataFrame(B).to_csv(),
    "pandas without index": pandas.DataFrame(B).to_csv(index=False),
    "pandas without header": pandas.DataFrame(B).to_csv(header=False),
    "pandas printed": pandas.DataFrame(B).to_string(),
    "pandas saved twice": pandas.DataFrame(B).rename_axis("Unnamed: 0").to_csv(),
    "R csv": '"","V1","V2","V3"\n'
    + "".join(f'"{i}",{x}\n' for i, x in enumerate(PLAIN.split(), 1)),
    "R table": '"V1" "V2" "V3"\n'
    + "".join(f'"{i}" {x.replace(",", " ")}\n' for i, x in enumerate(PLAIN.split(), 1)),
    "R printed": "  [,1] [,2] [,3]\n"
    + "".join(f"[{i},] {x.replace(',', ' ')}\n" for i, x in enumerate(PLAIN.split(), 1)),
}
LABELLED = {
    "both": FRAME.to_csv(),
    "header": FRAME.to_csv(index=False),
    "column": FRAME.to_csv(header=False, sep="\t"),
    "title and corner": "Friction, fitted\n"
    + FRAME.rename_axis("Row").to_csv(sep=";", decimal=","),
    "quoted, with spaces": FRAME.to_csv(sep=" ", index_label=False),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_without_labels(system, kind):
    result = system(TEXTS[kind])
    np.testing.assert_array_equal(result.B, B)
    assert result.labels is None


@pytest.mark.parametrize("kind", LABELLED)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_text_with_labels(system, file, kind, encoding):
    result = system(file(LABELLED[kind], encoding=encoding))
    np.testing.assert_array_equal(result.B, B)
    assert result.labels == NAMES


@pytest.mark.parametrize(
    "D",
    [
        "1.5,2,3",
        "1,5\n2\n3",
        "1,5;2;3",
        pandas.Series([1.5, 2, 3]).to_csv(),
        pandas.Series([1.5, 2, 3]).to_csv(index=False),
        pandas.Series([1.5, 2, 3]).to_csv(header=False),
        pandas.Series([1.5, 2, 3], NAMES, name="D").to_csv(),
        pandas.Series([1.5, 2, 3], NAMES).to_csv(),
    ],
)
def test_a_diagonal(system, D):
    np.testing.assert_array_equal(system(PLAIN, D).D, np.diag([1.5, 2, 3]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace(",3,", ",,"), "line 2, column 2 is empty"),
        (PLAIN.replace("2.5", ""), "line 1, column 1 is empty"),
        (PLAIN.replace(",4", ""), "line 3, column 3 is empty or missing"),
        (PLAIN.replace(",-1,0", ",-1"), "line 1, column 3 is empty or missing"),
        (PLAIN.replace(",4", ",4,5"), "line 3 has 4 cells, but most lines have 3"),
        (PLAIN.replace(",3,", ",NA,"), "line 2, column 2 has 'NA', not a number"),
        (PLAIN.replace("2.5", "2.5.1"), "line 1, column 1 has '2.5.1'"),
        ("1,5;2;3\n1.5;2;3\n1,5;2;3", "line 2, column 1 has '1.5', but the decimal mark"),
        ("1,500\t2\t3\n1\t2\t3\n1\t2\t3", "decimal comma or a thousands separator"),
        ("5,6,7\n8,9,10", r"must be a square matrix, not of shape \(2, 3\)"),
        (PLAIN.replace("2.5", "#DIV/0!"), "line 1, column 1 has '#DIV/0!'"),
        (FRAME.to_csv().replace("2.5", "n/a"), "line 2, column 2 has 'n/a'"),
        ("", "holds no numbers"),
        (FRAME.set_axis(["c", "x", "V1 left"], axis=1).to_csv(), "have 'x', which the rows of"),
        (pickle.dumps(B), "this format is not read"),
        (b"PK\x03\x04broken", "damaged"),
    ],
)
def test_a_fault_is_named_with_its_position(system, content, message):
    with pytest.raises(ValueError, match=message):
        system(content)


@pytest.mark.parametrize("separator", [",", " ", "\n"])
def test_a_diagonal_that_is_too_long_does_not_lose_its_leading_one(system, separator):
    with pytest.raises(ValueError, match="or a diagonal of 3 numbers"):
        system(PLAIN, separator.join("1567"))


def test_a_diagonal_that_could_be_an_index_and_a_column_is_refused(system):
    with pytest.raises(ValueError, match="decimal marks or separate columns"):
        system(PLAIN, "1,5\n2,0\n3,0")


def test_labels_that_disagree_are_refused(system):
    with pytest.raises(ValueError, match=r"the rows of .*D have 'd', which the rows of .*B lack"):
        system(FRAME.to_csv(), pandas.Series([1, 2, 3], [*NAMES[:2], "d"], name="D").to_csv())


@pytest.mark.parametrize("names", [NAMES, [0, 1, 2]])
def test_labels_in_another_order_are_aligned(system, file, names):
    turned = [*names[1:], names[0]]
    friction, noise = (pandas.DataFrame(m, names, names) for m in (B, np.diag([1, 2, 3])))
    diagonal = pandas.Series([1, 2, 3], names, name="D")[turned]
    texts = [noise.loc[turned, turned].to_csv()]
    if names is NAMES:
        texts += [diagonal.to_csv(), noise.loc[turned, turned].to_csv(index=False)]
        friction = friction[names[::-1]]
    for text in texts:
        found = system(friction.to_csv(), text)
        np.testing.assert_array_equal([found.B, found.D], [B, noise])
        assert found.labels == [*map(str, names)]


def test_the_rows_of_a_stack_of_diagonals_are_not_variables(system):
    stack = pandas.DataFrame(B, ["cold", "warm", "hot"], NAMES)[NAMES[::-1]]
    found = system(FRAME.to_csv(), stack.to_csv(), diagonal=True)
    np.testing.assert_array_equal(found.D, B[..., None] * np.eye(3))


@pytest.mark.parametrize(
    ("text", "laws"),
    [
        ("1,2,3", [[1, 2, 3]]),
        ("1\n1\n0\n", [[1, 1, 0]]),
        ("1 0\n1 1\n0 2\n", [[1, 1, 0], [0, 1, 2]]),
        ("law,c,V1 left,Müller\ncarbon,0,1,1\ncharge,2,0,1\n", [[1, 1, 0], [0, 1, 2]]),
    ],
)
def test_conservation_laws(system, file, text, laws):
    assert system(FRAME.to_csv(), L_file=file(text, "L")).laws.tolist() == laws


def test_binary_formats(system, tmp_path):
    np.save(tmp_path / "a.npy", B)
    np.savez(tmp_path / "b.npz", J=B, other=np.eye(3))
    scipy.sparse.save_npz(tmp_path / "c.npz", scipy.sparse.csr_array(B))
    scipy.io.savemat(
        tmp_path / "d.mat", {"B": scipy.sparse.csc_array(B), "pages": np.dstack([B, B])}
    )
    with h5py.File(tmp_path / "e.mat", "w", userblock_size=512) as file:
        file["A"] = B.T
    for name in ["a.npy", "a.npy:B", "b.npz:J", "c.npz", "d.mat", "e.mat"]:
        np.testing.assert_array_equal(system(Source.named(name, tmp_path)).B, B)
    np.testing.assert_array_equal(system(Source.named("d.mat:pages", tmp_path)).B, [B, B])
    with pytest.raises(ValueError, match=r"choose a variable, as in b\.npz:NAME.*J, other"):
        system(Source(tmp_path / "b.npz"))
    scipy.io.savemat(tmp_path / "f.mat", {"B": np.dstack([B, B, B])})
    with pytest.raises(ValueError, match="--stack"):
        system(Source(tmp_path / "f.mat"))
    np.testing.assert_array_equal(system(Source(tmp_path / "f.mat"), stack="last").B[2], B)


def test_pickles_and_huge_files_are_refused_unread(system, tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    (tmp_path / "huge.csv").write_bytes(b"1," * 17_000_000)
    for name, message in [
        ("objects.npy", "never loaded"),
        ("huge.npy", "limit"),
        ("huge.csv", "limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            system(Source(tmp_path / name))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("T\n1.5\n2\n3", [1.5, 2, 3]),
        ("site,T\n1,1.5\n2,2\n3,3", [1.5, 2, 3]),
        ("0,1,2\n1,2,3\n4,5,6", [[1, 2, 3], [4, 5, 6]]),
        ("1,2,3\n4,5,6", [[1, 2, 3], [4, 5, 6]]),
    ],
)
def test_profiles(file, content, expected):
    np.testing.assert_array_equal(read_profiles(file(content), transposed=False), expected)


def test_an_ambiguous_comma_in_a_profile_needs_an_option(file):
    source = file("1,5\n2,5\n3,5")
    with pytest.raises(ValueError, match="decimal marks or separate columns"):
        read_profiles(source, transposed=False)
    T = read_profiles(Source(source.path, decimal=","), transposed=False)
    np.testing.assert_array_equal(T, [1.5, 2.5, 3.5])


@pytest.mark.parametrize(
    "content",
    ["N;K\n2;0,1\n3;0,2", "# N K\n2 0.1\n3 0.2", "N,K\n-,[J]\n2,.1\n3,.2", ",N,K\n0,2,.1\n1,3,.2"],
)
def test_points(file, content):
    assert read_points(file(content)).to_dict("list") == {"N": [2, 3], "K": [0.1, 0.2]}


def test_a_spec_reads_files_beside_it(file):
    file("case,R\nsmall,1\nlarge,2", "cases.csv"), file("1 2 4\n1 1 3", "T.txt")
    spec = file(
        'model = "RLNetwork"\npoints = "cases.csv"\n[grid]\nT = { file = "T.txt" }', "a.toml"
    )
    axes = SweepSpec.read(spec.path).plan().grid.axes
    assert {dim: x.tolist() for dim, x in axes.items()} == {
        "point": ["small", "large"],
        "profile": [0, 1],
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_gzipped_text(system, file, cases, encoding):
    def packed(content, name):
        return file(gzip.compress(content.encode(encoding)), name)

    result = system(packed(FRAME.to_csv(), "B.csv.gz"))
    np.testing.assert_array_equal(result.B, B)
    assert result.labels == NAMES
    assert read_profiles(packed("T\n1,5\n2\n3", "T.gz"), False).tolist() == [1.5, 2, 3]
    packed("R,note\n1,a\n2,b", "cases.gz")
    assert cases("cases.gz") == (["a", "b"], {"R": [1, 2]})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"1," * 10**6) * 17, "unpacked text is limited to 32 MB"),
        (gzip.compress(PLAIN.encode())[:-9], "damaged"),
        (gzip.compress(PLAIN.encode())[:-8] + bytes(8), "damaged"),
    ],
    ids=["large", "cut short", "wrong checksum"],
)
def test_faults_in_gzipped_text(system, content, message):
    with pytest.raises(ValueError, match=message):
        system(content)


def test_names_with_a_tilde_or_a_scheme(tmp_path, monkeypatch, file, cases):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    path, elsewhere = file("R\n1\n2", "a b.h5").path, tmp_path / "elsewhere"
    for name in ["~/a b.h5", path.as_uri(), str(path)]:
        assert Source.named(name, elsewhere) == Source(path)
        for variable in ["B", "/fits/B", "fits/12:30"]:
            assert Source.named(f"{name}:{variable}", elsewhere) == Source(path, variable)
        assert Source.named(f"{name}:/12:30", elsewhere) == Source(path, "/12:30")
    assert Source.named("a b.h5:/B", tmp_path) == Source(path, "/B")
    assert Source.named("absent.h5:/B", tmp_path).path == tmp_path / "absent.h5"
    assert cases("~/a b.h5")[1] == {"R": [1, 2]}


@pytest.mark.parametrize("name", ["https://example.invalid/B.csv", "s3://bucket/a.h5:/B"])
def test_other_urls_are_refused(cases, name):
    with pytest.raises(ValueError, match=f"^{name} is a URL"):
        Source.named(name)
    with pytest.raises(ValueError, match="is a URL"):
        cases(name)


def test_reading_text_loads_no_other_reader(file):
    path = file("1,a\n2,b").path
    result = run(
        "import sys; from jaxou.files.inputs import Source, read_profiles\n"
        f"print(read_profiles(Source.named({str(path)!r}), False))\n"
        "print({'openpyxl', 'h5py', 'xarray', 'pandas', 'scipy.io'} & {*sys.modules})"
    )
    assert result.stdout == "[1. 2.]\nset()\n", result.stderr
