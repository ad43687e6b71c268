"""Languages that an operator adds: from a .po file beside the mission to a resident's page."""

import argparse
import json
import shutil
import signal
import subprocess

import pytest

from coordinator.commands import init
from coordinator.mission.file import read_mission
from coordinator.mission.provision import provision
from onboard.portal.language import Languages
from skycache.config.cautions import gathering
from skycache.config.settings import load_settings
from skycache.config.translations import read_translation
from skycache.errors import UserError
from skycache.node_settings import NodeSettings, PortalSettings
from tests.support.daemons import Nodes, skycache
from tests.support.http import until
from tests.support.needs import need
from tests.support.portal_template import TEMPLATE, template

LIBRARY = 'msgid "Library"\nmsgstr "{}"\n'
ITEMS = 'msgid "%(num)d item"\nmsgid_plural "%(num)d items"\n'
COUNT = '{% for n in (1, 2, 5, 21, 1021) %}{{ ngettext("%(num)d item", "%(num)d items", n) }};{% endfor %}'


def filled(word):
    return TEMPLATE.read_text().replace(LIBRARY.format(""), LIBRARY.format(word))


def items(*forms, rule=None):
    header = f'msgid ""\nmsgstr "Plural-Forms: {rule}\\n"\n' if rule else ""
    return header + ITEMS + "".join(f'msgstr[{at}] "{form}"\n' for at, form in enumerate(forms))


def languages(folder, files, **settings):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Languages(PortalSettings(translations=folder, **settings))


def said(spoken, code, text='{{ _("Library") }}'):
    return spoken.templates(code).from_string(text).render()


def test_the_template_has_the_portals_strings():
    assert TEMPLATE.read_text() == template(), "run: python -m tests.support.portal_template"


@pytest.mark.parametrize(
    ("word", "encoding", "charset"),
    [
        ("Bibliyotèk", "utf-8-sig", "UTF-8"),
        ("Bibliyotèk", "utf-16", "UTF-8"),
        ("Bibliyotèk", "utf-16-be", "CHARSET"),
        ("Bibliyotèk", "utf-8", "CHARSET"),
        ("Bibliyotèk", "utf-8", "ISO-8859-1"),
        ("Bibliyotèk", "cp1252", "ISO-8859-1"),
        ("Bibliyotèk", "cp1252", "UTF-8"),
        ("Bibliyotèk", "cp1252", "ASCII"),
        ("Библиотека", "cp1251", "CHARSET"),
        ("المكتبة", "cp1256", "UTF-8"),
        ("Библиотека", "koi8-r", "KOI8-R"),
        ("図書館", "shift_jis", "Shift_JIS"),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, word, encoding, charset):
    text = filled(word).replace("charset=UTF-8", f"charset={charset}").replace("\n", "\r\n")
    assert said(languages(tmp_path, {"ht.po": text.encode(encoding, "replace")}), "ht") == word


@pytest.mark.slow
@pytest.mark.parametrize("code", ["sw", "ru", "ja", "prs"])
def test_gettext_starts_a_file_from_the_template(tmp_path, code):
    need("msginit", "msgcat")
    path = tmp_path / "portal.po"
    subprocess.run(["msginit", "--no-translator", "-l", code, "-i", TEMPLATE, "-o", path], check=True)
    path.write_text(path.read_text().replace(LIBRARY.format(""), LIBRARY.format(long := "a long name " * 9)))
    subprocess.run(["msgcat", "--width=30", path, "-o", path], check=True)
    assert said(languages(tmp_path, {}), code) == long


def test_the_name_gives_the_language_or_else_the_header(tmp_path):
    files = dict.fromkeys(("SW.PO", "pt_br.po", "prs.po.txt", "sr@latin.po", "._ti.po", "es.pot"), filled("x"))
    files["portal.po"] = filled("x").replace('"Language: ', '"Language: ht')
    files["qaa.po"] = filled("x").replace("X-Language-Name: ", "X-Language-Name: Valley speech")
    files["qab.po"] = filled("x")
    offered = languages(tmp_path, files).offered
    assert set(offered) == {"en", "es", "fr", "ar", "sw", "pt-BR", "prs", "sr-Latn", "ht", "qaa", "qab"}
    assert [offered[code] for code in ("sw", "prs", "qaa", "qab")] == ["Kiswahili", "دری", "Valley speech", "qab"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('msgid "Library"\nmsgstr "Maktaba\n', "line 2: '\"Maktaba' is not in straight quotes"),
        ('msgid "Library"\nmsgstr “Maktaba”\n', "line 2: '“Maktaba”' is not in straight quotes"),
        (LIBRARY.format('a "b" c'), 'line 2: a quotation mark stands inside the text; write it as \\"'),
        (LIBRARY.format("a\\b"), "line 2: \\b means nothing here"),
        ('msgid "Home"\n' + LIBRARY.format("x"), "line 2: msgid stands where msgstr should"),
        (ITEMS + 'msgstr "x"', "line 3: msgstr stands where msgstr[0] should"),
        ('\nmsgid "Library"', "line 2: the file ends with no msgstr"),
        ('"Library"', "line 1: no msgid comes before this"),
        (LIBRARY.format("x") * 2, "line 3: this is translated on line 1 too"),
        (LIBRARY.format("%(name)s"), "line 2: '%(name)s' is not a placeholder of this string; remove it"),
        (items("kitu", "vitu %(idadi)d"), "line 4: '%(idadi)d' is not a placeholder of this string; write %(num)d"),
        (items("kitu", "vitu %d"), "line 4: '%d' is not a placeholder"),
        (items("kitu", "vitu % (num) d"), "line 4: '% (num)' is not a placeholder"),
        (items("kitu", "vitu"), "line 4: the translation lacks %(num)d"),
        (items("a", "b", "c"), "line 1: nothing says which numbers these 3 forms are for"),
        (items("a", "b", rule="nplurals=2; plural=n;"), "line 2: the header's Plural-Forms cannot be followed"),
        (items("a", "b", rule="nplurals=2; plural=1/(n-7)>0;"), "Plural-Forms cannot be followed"),
        (items("a", "b", rule="nplurals=2; plural=exit();"), "Plural-Forms cannot be followed"),
        (LIBRARY.format("??????"), "line 2: letters were lost"),
        pytest.param(LIBRARY.format("x" * 1001), "line 2: this translation is over 1,000 letters", id="long"),
        pytest.param("#\n" * 140_000, "is over the limit of 256", id="large"),
        ("", "has no strings; start from portal.pot"),
    ],
)
def test_a_mistake_gets_its_line_and_its_cure(tmp_path, text, message):
    (path := tmp_path / "sw.po").write_text(text)
    with pytest.raises(UserError) as refused:
        read_translation(path)
    assert str(refused.value).startswith(str(path)) and message in str(refused.value)


def test_whatever_is_not_used_is_said_and_shown_in_english(tmp_path):
    text = 'msgid ""\nmsgstr "Language: en\\n"\n#, fuzzy\nmsgid "Home"\nmsgstr "Nyumbani"\nmsgid "Hom"\nmsgstr "x"\n'
    text += '#, fuzzy\n#~ msgid "Old"\n#~ msgstr "Kale"\n' + LIBRARY.format("Maktaba") + items("kitu", "")
    spoken = languages(tmp_path, {"sw.po": text})
    assert said(spoken, "sw", '{{ _("Library") }} {{ _("Home") }} ' + COUNT).startswith("Maktaba Home kitu;2 items;")
    with gathering(quiet=True) as cautions:
        read_translation(tmp_path / "sw.po")
    strings = TEMPLATE.read_text().count("\nmsgid ") - 1
    expected = (
        "header says en",
        f"leaves {strings - 1} of {strings}",
        "line 4: marked fuzzy",
        "line 6: the portal has",
    )
    assert [part in caution for part, caution in zip(expected, cautions, strict=True)] == [True] * 4


@pytest.mark.parametrize(
    ("code", "text", "counts"),
    [
        ("sw", items("one", "%(num)s b"), "one;2 b;5 b;21 b;1021 b;"),
        ("ja", items("%(num)d a"), "1 a;2 a;5 a;21 a;1021 a;"),
        ("ru", items("%(num)d a", "%(num)d b", "%(num)d c"), "1 a;2 b;5 c;21 a;1021 a;"),
        ("qaa", items("pair", "%(num)d b", rule="nplurals=2; plural=n != 2"), "1 b;pair;5 b;21 b;1021 b;"),
    ],
)
def test_numbers_get_their_forms(tmp_path, code, text, counts):
    assert said(languages(tmp_path, {f"{code}.po": text}), code, COUNT) == counts


def test_a_translation_is_only_text(tmp_path):
    spoken = languages(tmp_path, {"sw.po": LIBRARY.format('<b a=\\"1\\">{{ 1 }} & 100% (all)')})
    assert said(spoken, "sw") == "&lt;b a=&#34;1&#34;&gt;{{ 1 }} &amp; 100% (all)"


def test_direction_follows_the_letters_and_english_keeps_its_own(tmp_path):
    words = {"prs.po": "کتابخانه", "qaa.po": "کتابخانه", "ur.po": "Kutub khana", "qab.po": "Buk"}
    spoken = languages(tmp_path, {name: filled(word) for name, word in words.items()})
    page = '{{ direction }} {{ _("Home") }} {{ 300|ago }} {{ 2000000|size }}'
    assert said(spoken, "prs", page) == "rtl \u202aHome\u202c 5 دقیقه پیش 2 MB"
    assert said(spoken, "qaa", page) == "rtl \u202aHome\u202c \u202a5 minutes ago\u202c \u202a2 MB\u202c"
    assert said(spoken, "ur", page) == said(spoken, "qab", page) == "ltr Home 5 minutes ago 2 MB"


def test_a_file_may_change_part_of_a_built_in_language(tmp_path):
    spoken = languages(tmp_path, {name: filled("Ours") for name in ("fr.po", "es_MX.po", "en.po", "sw.po")})
    page = '{{ _("Library") }} {{ _("Continue") }} {{ by_machine }}'
    assert [said(spoken, code, page) for code in ("fr", "es-MX", "es", "en", "sw")] == [
        "Ours Continuer True",
        "Ours Continuar True",
        "Biblioteca Continuar True",
        "Ours Continue False",
        "Ours Continue False",
    ]


def test_a_phone_gets_the_nearest_language_that_it_can_read(tmp_path):
    codes = ("pt_BR", "pt", "zh_CN", "zh_Hant", "prs", "fa", "tl", "sr@latin", "sw_KE", "es_MX")
    spoken = languages(tmp_path, {f"{code}.po": LIBRARY.format("x") for code in codes}, language="SW_ke")
    expected = {
        "pt-BR,pt;q=0.9": "pt-BR",
        "pt-AO": "pt",
        "zh-TW": "zh-Hant",
        "zh-Hans-SG": "zh-CN",
        "zh": "zh-CN",
        "fa-AF": "prs",
        "fa-IR": "fa",
        "fil-PH": "tl",
        "sr-Cyrl,fr;q=0.1": "fr",
        "sr-Latn-RS-u-nu-latn": "sr-Latn",
        "es-AR": "es",
        "en;q=0.5,es-mx": "es-MX",
        "fr-CA,fr;q=0,ar;q=0.2": "ar",
        "de,*;q=0.5,en;q=nan,-,": "sw-KE",
        "": "sw-KE",
    }
    assert {accepted: spoken.preferred(accepted) for accepted in expected} == expected


def test_init_hands_every_node_the_files_beside_the_mission(tmp_path, capsys):
    mission = shutil.copytree(TEMPLATE.parent, tmp_path / "mission") / "mission.toml"
    plain, fleet = mission.read_text(), tmp_path / "fleet"
    mission.write_text(plain + '[node.settings.portal]\nlanguage = "sw"\n')
    with pytest.raises(UserError, match=r"line 54: .*the language sw has no translation"):
        read_mission(mission)
    mission.with_name("ht.po").write_text(filled("Bibliyotèk"))
    with pytest.raises(UserError, match=r"line 55: .* choose one of en, es, fr, ar, ht, or add sw\.po"):
        read_mission(mission)
    mission.with_name("portal.po").write_text(filled("Maktaba"), "utf-16")
    with pytest.raises(UserError, match=r"portal\.po does not say which language"):
        read_mission(mission)
    mission.with_name("portal.po").rename(mission.with_name("sw.po"))
    init.run(argparse.Namespace(mission=mission, out=fleet, json=True))
    warnings = json.loads(capsys.readouterr().out)["warnings"]
    assert any("sw.po leaves" in warning for warning in warnings)
    for name, fallback in (("base", "en"), ("anchor-2", "sw")):
        carried = shutil.copytree(fleet / name, tmp_path / name)
        spoken = Languages(load_settings(NodeSettings, carried / "node.toml", {}).portal)
        assert (said(spoken, "sw"), said(spoken, "ht"), spoken.preferred("de")) == ("Maktaba", "Bibliyotèk", fallback)
    mission.with_name("ht.po").rename(mission.with_name("SW.po.txt"))
    with pytest.raises(UserError, match="are both for sw"):
        read_mission(mission)
    mission.write_text(plain)
    for name in ("sw.po", "SW.po.txt"):
        mission.with_name(name).unlink()
    assert "translations" not in provision(read_mission(mission), fleet)["base"].read_text()
    assert not list(fleet.rglob("*.po"))


@pytest.mark.slow
def test_a_lone_node_serves_on_with_a_bad_file_and_takes_the_mended_one_on_reload(tmp_path):
    def page(**headers):
        return node.get("/", **headers).body.decode()

    (path := tmp_path / "prs.po").write_text('msgid "Library"\nmsgstr کتابخانه')
    with Nodes(tmp_path) as nodes:
        node = nodes(settings='[portal]\nlanguage = "prs"\ntranslations = ["../prs.po", "absent.po"]')
        assert '<html lang="en"' in page(accept_language="fa-AF")
        checks = json.loads(skycache("check", "--config", node.config, "--data", node.data, "--json").stdout)["checks"]
        warned = " ".join(each["detail"] for each in checks if each["outcome"] == "warn")
        for told in (node.process.log.read_text(), warned):
            assert "prs.po, line 2" in told and "absent.po" in told and "English stands in" in told
        path.write_text(filled("کتابخانه"))
        node.process.signal(signal.SIGHUP)
        until(lambda: "کتابخانه" in page(accept_language="fa-AF"))
        assert '<html lang="prs" dir="rtl">' in page() and "?lang=prs" in page(accept_language="fr")
        assert "skycache_language=prs" in node.get("/_sky/?lang=prs", accept_language="fr").headers["set-cookie"]
