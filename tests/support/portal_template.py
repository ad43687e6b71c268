"""`python -m tests.support.portal_template` writes examples/portal.pot from the portal's templates."""

import io
from pathlib import Path

from babel.messages import Catalog, extract, pofile

ROOT = Path(__file__).parents[2]
TEMPLATE = ROOT / "examples/portal.pot"
HEAD = r"""# The portal's words. To add a language, copy this file beside mission.toml, named by the language's
# code (sw.po, pt_BR.po), fill in each msgstr, and run `skycache init` again. Poedit or any text editor will do.
# Keep placeholders such as %(num)d as they are. What you leave empty is shown in English.
# X-Language-Name is the language's name in itself, for one that Skycache does not know.
msgid ""
msgstr ""
"Project-Id-Version: Skycache\n"
"Language: \n"
"X-Language-Name: \n"
"MIME-Version: 1.0\n"
"Content-Type: text/plain; charset=UTF-8\n"
"Content-Transfer-Encoding: 8bit\n"
"Plural-Forms: nplurals=INTEGER; plural=EXPRESSION;\n"

"""


def template():
    catalogue, written = Catalog(), io.BytesIO()
    options = {"**.html": {"silent": "false"}}
    found = extract.extract_from_dir(
        ROOT / "onboard/portal/templates", [("**.html", "jinja2")], options, comment_tags=["Translators:"]
    )
    for _, _, message, comments, _ in found:
        catalogue.add(message, auto_comments=comments)
    pofile.write_po(written, catalogue, width=None, omit_header=True)
    return HEAD + written.getvalue().decode().rstrip() + "\n"


if __name__ == "__main__":
    TEMPLATE.write_text(template(), "utf-8")
