import random
import warnings

import numpy as np
import pytest

from ctcli.base.errors import CtWarning, InputError
from ctcli.geometry.angle_files import read_angles

ANGLES = [7.5 * n - 15 for n in range(12)]


def lines(form, head=""):
    rows = (
        form.format(n=n, a=f"{a:g}", c=f"{a:g}".replace(".", ","), r=np.radians(a))
        for n, a in enumerate(ANGLES)
    )
    return head + "\n".join(rows) + "\n"


FORMS = [
    lines("{a}"),
    lines("  {a}  # a note", "# Scan 12, by hand\n\n"),
    lines("{c}"),
    lines("{c}°", "Winkel\n"),
    lines("{a} deg"),
    lines("{a},"),
    lines('"{c}"'),
    lines("{n},{a}"),
    lines("{n}: {a}", "Proj Angle(deg)\n"),
    lines("{n};{c}", "sep=;\nNr;Winkel (°)\n"),
    lines("{n}\t{c}\t100"),
    lines("view {n}.tif,{a}", "Scan 3 of 5\nfile,angle\n"),
    lines("view_{n}.tif {a}"),
    lines('{n},"{c}"', "view,angle\n"),
    lines("{r},{a},{r}", "time,theta,current\n"),
    lines("{r}", "# angle in radians\n"),
    lines("{n} {r}", "view angle [rad]\n"),
    ",".join(map(str, ANGLES)),
    "angles " + " ".join(map(str, ANGLES)),
    ";".join(map(str, ANGLES)).replace(".", ","),
    str(ANGLES),
    str(np.array(ANGLES)),
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", FORMS, ids=range(len(FORMS)))
def test_angles_are_read_as_people_save_them(tmp_path, text, encoding):
    (path := tmp_path / "angles.csv").write_text(text, encoding, newline="\r\n")
    with warnings.catch_warnings(action="error"):
        assert read_angles(path) == pytest.approx(ANGLES)


def test_whole_angles_beside_an_index_are_no_decimals(tmp_path):
    (path := tmp_path / "angles.csv").write_text("".join(f"{n},{2 * n}\n" for n in range(90)))
    assert read_angles(path) == list(range(0, 180, 2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n1,25\n2,75\n", "line 1: the comma"),
        ("0, 7,5, 15, 22,5", "line 1: the comma"),
        ("0\n10\n2O\n30\n", "line 3: '2O'"),
        ("0\n10\nnan\n30\n", "line 3"),
        ("0,0\n1,\n2,20.5\n3,30.5\n", "line 2"),
        ("0.5 3\n10 7\n20 4\n", "line 1: several numbers"),
        ("view,angle\n0,n/a\n1,7.5\n2,15.0\n", "line 2: '0,n/a'"),
        ("view,angle\n0,\n1,\n2,\n", "line 2: '0,' has no number"),
        ("view,file\n0,a.tif\n1,b.tif\n", "line 2: '0,a.tif' has no number"),
        ("angle\n", "no numbers"),
        ("5\n5\n5\n", "every angle is 5"),
        ("0\n1e999\n", "not finite"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_line(tmp_path, text, message):
    (path := tmp_path / "angles.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_angles(path)


def test_arrays_are_read_and_radians_are_noticed(tmp_path):
    np.save(path := tmp_path / "angles.npy", np.radians(ANGLES)[:, None])
    with pytest.warns(CtWarning, match="radians"):
        assert read_angles(path) == pytest.approx(ANGLES)
    (tilts := tmp_path / "narrow.tlt").write_text("-2\n0\n2\n")
    assert read_angles(tilts) == [-2, 0, 2]
    np.save(path, np.array([1, None]))
    with pytest.raises(InputError, match="never opens"):
        read_angles(path)


@pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")
def test_mangled_text_gives_angles_or_a_message_of_its_own(tmp_path):
    rng, path = random.Random(0), tmp_path / "angles.txt"
    for _ in range(1500):
        text = list(rng.choice(FORMS))
        for _ in range(rng.randint(1, 6)):
            text[rng.randrange(len(text))] = rng.choice([*',;.\t\n "#-e0°[', ""])
        path.write_text("".join(text[: rng.choice([None, 3, 12])]), "utf-8")
        try:
            assert np.isfinite(read_angles(path)).all()
        except InputError as error:
            if "damaged" in str(error):
                raise
