"""The merchant's own templates, and the dashboard's previews."""

import pytest

from merchant.mail.overrides import VARIABLES
from merchant.rules.alerts import AlertKind
from merchant.rules.mail import MailKind
from tests.merchant.mail.post import deliver, payer
from tests.merchant.mail.test_delivery import checks, signed_in
from tests.test_docs import code_in, rows, section

TEXT = "Grüezi {{ customer_name }},\n\nhier: {{ link }}\n"


@pytest.fixture
def folder(world, server, tmp_path):
    (folder := tmp_path / "templates").mkdir()
    world.restart(MERCHANT_MAIL_TEMPLATES=str(folder))
    return folder


@pytest.fixture
def welcome(world, server):
    def send():
        world.approved(world.plan(trial_days=14), **payer(world, name="<A & B>"))
        (sent,) = deliver(world, server)
        return sent

    return send


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_own_text_and_subject_replace_ours_however_they_were_saved(folder, welcome, encoding):
    (folder / "welcome.txt").write_text(TEXT, encoding, newline="\r\n")
    (folder / "Welcome.subject.txt").write_text("Für {{ plan }}\n", encoding, newline="\r\n")
    (folder / ".DS_Store").write_bytes(b"\0")
    sent = welcome()
    assert (sent.subject, sent.text) == ("Für Pro", f"Grüezi <A & B>,\n\nhier: {sent.link}\n")
    assert "Grüezi &lt;A &amp; B&gt;," in sent.html
    assert f'<a href="{sent.link}"' in sent.html


def test_own_html_is_escaped_and_gives_the_text_too(folder, welcome):
    (folder / "_frame.html").write_text("<style>p {}</style>{% block it %}{% endblock %}")
    (folder / "welcome.html").write_text(
        '{% extends "_frame.html" %}{% block it %}'
        '<p>Hi {{ customer_name }}</p><a href="{{ link }}">Open</a>{% endblock %}'
    )
    sent = welcome()
    assert (sent.subject, "<p>Hi &lt;A &amp; B&gt;</p>" in sent.html) == (
        "Welcome to Example Shop",
        True,
    )
    assert sent.text.startswith("Hi <A & B>\n\nOpen <http://localhost/portal/")


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("welcome.txt", b"{{ custmer_name }}", "did you mean customer_name?"),
        ("welcome.txt", b"\n{% if plan %}", "welcome.txt, line 2"),
        ("welcome.txt", b"{{ plan.__class__.__mro__ }}", "unsafe"),
        ("welcome.txt", b"{% include '../merchant.db' %}", "whose name starts with _"),
        ("welcome.txt", "Grüezi".encode("cp1252"), "not plain text in UTF-8"),
        ("welcome.txt", b"", "it makes no text"),
        ("welcome.txt", b"Open { link }", "write link as {{ link }}"),
        ("welcom.txt", b"Hello", "did you mean welcome?"),
    ],
)
def test_faulty_template_is_named_and_the_payer_gets_our_words(
    world, folder, welcome, name, content, complaint
):
    (folder / name).write_bytes(content)
    assert "Your trial has started" in welcome().text
    assert complaint in world.alerts()[AlertKind.MAIL_FAILING].message


def test_included_file_is_escaped_as_the_part_that_includes_it(folder, welcome):
    (folder / "_hello").write_text("Hi {{ customer_name }}")
    (folder / "_bye.html").write_text("Bye {{ customer_name }}")
    for name in ("welcome.html", "welcome.txt"):
        (folder / name).write_text('{% include "_hello" %} {% include "_bye.html" %}')
    sent = welcome()
    assert sent.text == "Hi <A & B> Bye <A & B>\n"
    assert sent.html.strip() == "Hi &lt;A &amp; B&gt; Bye &lt;A &amp; B&gt;"


def test_variables_survive_a_visual_editor(folder, welcome):
    (folder / "welcome.html").write_text('<a href="%7B%7B%20link%20%7D%7D">{{&nbsp;plan }}</a>')
    assert welcome().text.startswith("Pro <http://localhost/portal/")


def test_template_that_fails_only_without_a_name_is_found_in_advance(world, folder):
    (folder / "welcome.txt").write_text("Hi {{ customer_name.split()[0] }}")
    world.run("mail")
    assert "welcome.txt" in world.alerts()[AlertKind.MAIL_FAILING].message


def test_doctor_and_the_dashboard_name_a_faulty_template_until_it_is_mended(
    world, folder, cli, welcome
):
    (folder / "receipt.txt").write_text("{{ nmber }}")
    welcome()
    ((status, detail),) = checks(cli, "mail templates")
    assert (status, detail[:39]) == ("failed", "receipt.txt: there is no variable nmber")
    assert detail in signed_in(world).open("/admin/mail").text
    (folder / "receipt.txt").write_text("{{ receipt_number }}")
    world.run("mail")
    assert world.alerts() == {}


def test_every_message_has_a_preview_with_no_working_link(world, subscription):
    operator = signed_in(world)
    listing = operator.open("/admin/mail")
    assert listing.section("messages").count("to payer@example.com Sent") == 2
    subjects = set()
    for kind in MailKind:
        page = listing.follow(kind.replace("_", " ").capitalize())
        framed = operator.client.get(f"/admin/mail/previews/{kind}/html")
        subjects.add(page.section("preview").partition("Sample Customer")[0])
        assert "https://example.com/sample-link" in page.text
        assert 'href="https://example.com/sample-link"' in framed.text
        assert framed.headers["Content-Security-Policy"].startswith("sandbox; default-src 'none'")
        assert "/portal/" not in listing.response.text + page.response.text + framed.text
    assert len(subjects) == len(MailKind)
    assert operator.open("/admin/mail/previews/unknown").status == 404


def test_docs_list_every_message_and_variable():
    assert [row[0].strip("`") for row in rows(section("mail.md", "The messages"))] == list(MailKind)
    listed = rows(section("mail.md", "Variables"))
    assert {name for row in listed for name in code_in(row[0])} == set(VARIABLES)
