"""Which of a folder's files are content: links, litter and awkward names."""

import os

import pytest

from skycache.protocol import folder
from skycache.protocol.folder import MAX_DEPTH, walk


def make(root, files=(), links=()):
    for name in files:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("content")
    for name, target in dict(links).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).symlink_to(target)


def walked(root):
    skipped = []
    return [found.name for found in walk(root, skipped.append)], skipped


def test_linked_folders_are_followed(tmp_path):
    links = {"latest": "v2", "v2/assets": "../shared", "whole": tmp_path / "shared", "notes": ".kept"}
    make(tmp_path, ["v2/index.html", "shared/logo.png", ".kept/a"], links)
    names = ["latest/assets/logo.png", "latest/index.html", "notes/a", "shared/logo.png", "v2/assets/logo.png"]
    assert walked(tmp_path) == ([*names, "v2/index.html", "whole/logo.png"], [])


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        (".", "never end"),
        ("..", "never end"),
        ("link", "leads nowhere"),
        ("gone", "leads nowhere"),
        ("../..", "outside"),
        ("../../site-private", "outside"),
        ("../../site-private/key", "outside"),
        ("../.hop/key", "outside"),
    ],
)
def test_a_link_that_cannot_be_followed_is_named(tmp_path, target, reason):
    make(tmp_path, ["site/in/page", "site-private/key"], {"site/in/link": target, "site/.hop": "../site-private"})
    names, [complaint] = walked(tmp_path / "site")
    assert names == ["in/page"] and "in/link'" in complaint and reason in complaint


def test_folders_that_link_to_each_other_are_followed_once(tmp_path):
    make(tmp_path, ["en/a", "fr/b"], {"en/fr": "../fr", "fr/en": "../en"})
    names, skipped = walked(tmp_path)
    assert names == ["en/a", "en/fr/b", "fr/b", "fr/en/a"] and len(skipped) == 2


def test_links_that_multiply_are_bounded_and_cost_no_real_file(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "MAX_LINKED", 100)
    real = [f"{level}/file" for level in range(31)]
    make(tmp_path, real, {f"{level}/{side}": f"../{level + 1}" for level in range(30) for side in "ab"})
    names, skipped = walked(tmp_path)
    assert set(real) <= set(names) and len(names) < 200
    assert skipped and all("linked folders already give" in each for each in skipped)


def test_litter_is_passed_over(tmp_path):
    litter = ["System Volume Information/a", "._film.mp4", ".Trashes/501/a", "lost+found/#12", "$RECYCLE.BIN/a"]
    litter += ["FOUND.000/FILE0000.CHK", "LOST.DIR/77", "RECYCLER/a", "Icon\r", "sub/Thumbs.db", "@eaDir/a"]
    content = ["Icon", "found.txt", "recycler/guide.pdf"]
    make(tmp_path, litter + content)
    assert walked(tmp_path) == (content, [])


def test_each_awkward_name_is_named_once(tmp_path):
    latin, long = os.fsdecode(b"caf\xe9"), "/".join(["x" * 250] * 5)
    deepest = "d/" * MAX_DEPTH + "file"
    make(tmp_path, [f"{latin}/a", f"{latin}/b", f"{long}/a", f"{long}/b", deepest, f"d/{deepest}", "e\u0301", "\xe9"])
    os.mkfifo(tmp_path / "pipe")
    names, skipped = walked(tmp_path)
    assert names == [deepest, "\xe9"]
    reasons = ["not Unicode", "folders deep", "not a plain file", "longer than", "looks the same"]
    assert all(reason in each for reason, each in zip(reasons, skipped, strict=True))
