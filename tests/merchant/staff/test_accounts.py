"""Named accounts, from the command line and on the staff page."""

import json
import re

import pytest

from merchant.staff import members
from tests.merchant.staff.conftest import PASSWORD
from tests.merchant.staff.test_erasure import dump
from tests.merchant.web.visitor import Visitor


def signs_in(world, name, password):
    return Visitor(world.app).sign_in(password, name=name, follow=False).status == 303


def is_signed_in(visitor):
    return visitor.client.get("/admin/plans").status_code == 200


def secret_on(page):
    return re.search(r'readonly value="(.*?)"', page.response.text)[1]


def test_command_makes_an_account_and_then_resets_it(world, cli, monkeypatch):
    monkeypatch.setattr(members, "HASH_METHOD", "scrypt:32768:8:3")
    assert "give --role" in cli("staff", "set", "Zoë", code=2).output
    first = cli("staff", "set", "Zoë", "--role", "admin").stdout.split()[-1]
    visitor = Visitor(world.app)
    visitor.sign_in(first, name=" ZOË ", follow=False)
    assert is_signed_in(visitor)
    assert first not in dump(world)

    reset = cli("staff", "set", "zoë", "--password-stdin", input=PASSWORD)
    assert reset.stdout == "Reset the admin account Zoë.\n"
    assert not is_signed_in(visitor)
    assert [signs_in(world, "Zoë", each) for each in (first, PASSWORD)] == [False, True]


def test_command_lists_and_removes(world, cli, hire):
    visitor = hire("Support", "read-only")
    (listed,) = json.loads(cli("staff", "list", "--json").stdout)
    assert (listed["role"], listed["signed_in_at"]) == ("read-only", "2027-01-15T00:00:00Z")
    cli("staff", "remove", "support")
    assert not is_signed_in(visitor)
    assert "no account has this name" in cli("staff", "remove", "support", code=1).output


@pytest.mark.parametrize(
    ("ending", "encoding"), [("\n \n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "utf-16")]
)
def test_password_file_is_read_as_editors_save_it(world, cli, ending, encoding):
    saved = f"pässword with spaces{ending}".encode(encoding)
    cli("staff", "set", "a", "--role", "admin", "--password-stdin", input=saved)
    assert signs_in(world, "a", "pässword with spaces")


@pytest.mark.parametrize(
    ("given", "why"),
    [
        (b"short", "12 to 1,024"),
        (b"x" * 10**5, "12 to"),
        (b"one line\nanother", "one line"),
        (b"a stray space after it \n", "end with a space"),
    ],
    ids=["short", "long", "two lines", "stray space"],
)
def test_bad_password_makes_no_account(cli, given, why):
    arguments = "staff", "set", "a", "--role", "admin", "--password-stdin"
    assert why in cli(*arguments, input=given, code=1).output
    assert cli("staff", "list").stdout == "There are none.\n"


def test_admin_makes_promotes_resets_and_removes_a_colleague(world, operator):
    name = "<b>Support</b>"
    page = operator.open("/admin/staff").press("Create account", name=name)
    assert f"The password of {name}" in page.section("secret")
    colleague = Visitor(world.app)
    colleague.sign_in(secret_on(page), name=name)
    assert colleague.open("/admin/staff").status == 403
    assert "another account" in page.press("Create account", name=name.upper()).text.lower()

    page = page.press("Make admin")
    assert colleague.open("/admin/staff").status == 200
    page = page.press("Reset password")
    assert not is_signed_in(colleague)
    colleague.sign_in(secret_on(page), name=name)
    assert is_signed_in(colleague)
    page.press("Remove")
    assert not is_signed_in(colleague)


def test_admin_cannot_lock_themselves_out(world, hire):
    admin = hire("Owner", "admin")
    with world.context.database.read() as tx:
        (own,) = members.everyone(tx)
    for action in ("remove", "role", "reset"):
        assert admin.post(f"/admin/staff/{own.id}/{action}", role="read-only").status == 409


def test_reader_changes_their_own_password(world, hire):
    page, new = hire("Reader", "read-only").open("/admin/account"), "another long password"

    def change(present, repeated=new):
        typed = {"present_password": present, "password": new, "repeated_password": repeated}
        return page.press("Change password", **typed)

    assert "Present password: is wrong" in change("not the password").text
    assert "differs" in change(PASSWORD, "mistyped").text
    assert "Your password is changed" in change(PASSWORD).text
    assert [signs_in(world, "Reader", each) for each in (PASSWORD, new)] == [False, True]


def test_guesses_at_one_account_are_limited_and_do_not_lock_out_another(world, hire):
    hire("One", "admin"), hire("Other", "admin")
    tries = [Visitor(world.app).sign_in("wrong", name="One").status for _ in range(6)]
    assert tries == [403] * 5 + [429]
    assert signs_in(world, "Other", PASSWORD)


def test_reset_lets_in_someone_who_used_up_their_tries(world, hire, operator):
    known, new = hire("Support", "read-only"), Visitor(world.app)
    known.open("/admin/plans").press("Sign out")
    for browser in (known, new):
        assert [browser.sign_in("wrong", name="Support").status for _ in range(6)][-1] == 429
    password = secret_on(operator.open("/admin/staff").press("Reset password"))
    for browser in (known, new):
        assert browser.sign_in(password, name="Support", follow=False).status == 303


def test_form_sent_after_the_session_ended_is_said_to_have_done_nothing(world, hire, cli):
    subscription = world.active()
    page = hire("Owner", "admin").subscription(subscription)
    cli("staff", "set", "Owner")
    assert "that form changed nothing" in page.press("Cancel subscription").text
    assert "changed nothing" not in page.press("Sign out").text
    assert world.status(subscription) == "active"


def test_shared_password_works_beside_accounts_but_not_under_their_names(world, hire):
    hire("Owner", "admin")
    assert Visitor(world.app).sign_in().href("Shared password") == "/admin/account"
    assert Visitor(world.app).sign_in(name="Owner").status == 403
