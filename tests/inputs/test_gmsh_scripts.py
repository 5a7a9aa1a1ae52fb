"""A `.geo` file may describe a mesh and no more. These tests never start gmsh."""

import pytest

from caffe_fem.errors import InputError
from caffe_fem.inputs.gmsh_scripts import Stage

COMMAND = 'SystemCall "true";'


@pytest.fixture
def vet(tmp_path):
    def run(files):
        for name, text in files.items():
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        (tmp_path / "stage").mkdir()
        return Stage(tmp_path / "stage").add(tmp_path / next(iter(files))).read_text()

    return run


@pytest.mark.parametrize(
    "line",
    [
        COMMAND,
        "System 'true';",
        'System/* */StrCat("tr", "ue");',
        'NonBlockingSystemCall "true";',
        'OnelabRun("a", "true");',
        "Field[1] = ExternalProcess;",
        'S2N[StrCat("Sys", "tem")] "true";',
        'a = "//"; SystemCall "true";',
        'Printf("a") > "other.geo";',
        'Printf("%g", 1) >> name;',
        'Save StrCat("a", ".msh");',
        'Print "a.png";',
        'CreateDir "a";',
        'General.LogFileName = "a";',
        "Plugin(Distance).Run;",
        'Include StrCat("a", ".geo");',
        'Merge Sprintf("a%g.geo", 1);',
        "Exit;",
        """If (0) E" EndIf System/**/'true'; // ";""",
    ],
)
def test_commands_that_reach_outside_are_refused_with_their_line(vet, line):
    with pytest.raises(InputError, match=r"a\.geo, line 3: .* refused"):
        vet({"a.geo": f"/* two\r\nlines */ h = 1;\r\n{line}\n"})


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.geo": 'Include "b.geo";', "b.geo": 'Merge "c.pos";', "c.pos": COMMAND}, r"c\.pos"),
        ({"a.geo": COMMAND.encode("utf-16")}, "runs a program"),
        ({"a.geo": COMMAND.encode("utf-16-le")}, "runs a program"),
        ({"a.geo": b"$MeshFormat\n4.1 1 8\n\1\0\0\0\0"}, "end its name in .msh"),
        ({"a.msh": COMMAND}, "not a gmsh mesh"),
        ({"a.geo": 'Merge "b.msh";', "b.msh": COMMAND}, "not a gmsh mesh"),
        ({"a.geo": "", "a.geo.opt": COMMAND}, r"a\.geo\.opt, line 1"),
        ({"a.msh": "$MeshFormat $EndElements", "a.msh.opt": COMMAND}, r"a\.msh\.opt, line 1"),
        ({"a.geo": 'Merge "b.py";', "b.py": ""}, "may merge only"),
        ({"a.geo": 'Merge "b.gz";', "b.gz": ""}, "may merge only"),
        ({"a.geo": 'Include "a.geo";'}, "includes itself"),
        ({"a.geo": 'Include "b.geo";'}, r"b\.geo: no such file"),
        ({"a.geo": 'Include "b.geo";' * 300, "b.geo": ""}, "at most 200 files"),
        ({"a.py": ""}, r"ends in \.msh or \.geo"),
    ],
)
def test_other_files_are_vetted_too(vet, files, message):
    with pytest.raises(InputError, match=message):
        vet(files)


def test_harmless_text_passes_and_comments_never_reach_gmsh(vet, caplog):
    text = vet(
        {
            "a.geo": f"// {COMMAND}\n/* Coordinate System of the site */ System = 2;\n"
            'If (Abs(System) > h) Printf("%g", (System) > h); EndIf\nSave "a.msh";',
            "a.geo.opt": 'General.TextEditor = "vi"; Print.Background = 0;',
        }
    )
    assert "System = 2;" in text
    assert not any(word in text for word in ("SystemCall", "Save", "Printf"))
    assert "Save command was skipped" in caplog.text
    assert "a.geo.opt was not read" in caplog.text
