"""The staff's accounts, and each person's own password."""

from flask import Blueprint, abort, g, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from merchant.context import Context
from merchant.rules.errors import InvalidValue
from merchant.staff import members
from merchant.staff.permissions import Role, needs
from merchant.storage.records import Member
from merchant.web import forms, visitors
from merchant.web.admin import stale_forms

TRIES_AT_OWN_PASSWORD = 5
IF_UNSEEN = "If you did not get the password, reset it under Manage."
DONE = {"role": "The role is changed.", "remove": "The account is removed, and signed out."}


def add_routes(admin: Blueprint, context: Context) -> None:
    @admin.route("/staff", methods=["GET", "POST"])
    @needs(Role.ADMIN)
    def staff() -> ResponseReturnValue:
        if request.method != "POST":
            return page()
        try:
            new = forms.read(members.NewMember, {"name": str, "role": str})
            password = members.new_password()
            password_hash = members.hash_password(password)
            with context.database.write() as tx:
                stale_forms.refuse_repeat(tx, IF_UNSEEN)
                member = members.create(tx, new, password_hash, context.clock.now())
        except forms.REFUSALS as error:
            return page(forms.problem_of(error))
        return page(issued=(member, password))

    @admin.post("/staff/<id>/<any(role, reset, remove):action>")
    @needs(Role.ADMIN)
    def change_member(id: str, action: str) -> ResponseReturnValue:
        password, now = members.new_password(), context.clock.now()
        password_hash = members.hash_password(password) if action == "reset" else ""
        try:
            with context.database.write() as tx:
                stale_forms.refuse_repeat(tx, IF_UNSEEN)
                member = members.require(tx, id)
                if action == "role":
                    role = forms.read(members.RoleChoice, {"role": str}).role
                    members.set_role(tx, member, role, now)
                elif action == "remove":
                    members.remove(tx, member, now)
                else:
                    members.require_other(tx, member, "reset your own password here")
                    members.set_password(tx, member, password_hash, now)
        except forms.REFUSALS as error:
            return page(forms.problem_of(error))
        if action == "reset":
            return page(issued=(member, password))
        return redirect(url_for(".staff", done=action), 303)

    def page(
        problem: forms.Problem | None = None, issued: tuple[Member, str] | None = None
    ) -> tuple[str, int]:
        with context.database.read() as tx:
            everyone = members.everyone(tx)
        html = render_template(
            "admin/staff.html",
            members=everyone,
            issued=issued,
            has_password=bool(context.settings.merchant_admin_password),
            values=request.form if problem else {},
            problem=problem,
            notice=DONE.get(request.args.get("done", "")),
        )
        return html, problem.status if problem else 200

    @admin.route("/account", methods=["GET", "POST"])
    @needs(Role.READ)
    def account() -> ResponseReturnValue:
        with context.database.read() as tx:
            member = tx.get(Member, g.viewer.actor.id or "")
        problem = None
        if request.method == "POST":
            try:
                _change_password(context, member or abort(409, "Sign in with your name first."))
                return redirect(url_for(".sign_in", done="password"), 303)
            except forms.REFUSALS as error:
                problem = forms.problem_of(error)
        html = render_template(
            "admin/account.html", member=member, shortest=members.SHORTEST_PASSWORD, problem=problem
        )
        return html, problem.status if problem else 200


def _change_password(context: Context, member: Member) -> None:
    present, new = request.form.get("present_password", ""), request.form.get("password", "")
    if new != request.form.get("repeated_password"):
        raise InvalidValue("repeated_password", "differs from the new password")
    members.check_password(new)
    visitors.use_tries(context, {f"password of {member.id}": TRIES_AT_OWN_PASSWORD})
    if not members.has_password(member, present):
        raise InvalidValue("present_password", "is wrong")
    password_hash = members.hash_password(new)
    with context.database.write() as tx:
        locked = members.require(tx, member.id)
        if locked.password_hash != member.password_hash:
            raise InvalidValue("present_password", "has just been reset")
        members.set_password(tx, locked, password_hash, context.clock.now())
