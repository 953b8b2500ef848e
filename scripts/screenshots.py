"""Take the screenshots in docs/images afresh, from the sandbox's sample history.

python -m scripts.screenshots
"""

import shutil
from pathlib import Path

import click
from playwright.sync_api import Page, sync_playwright

from sandbox import history
from sandbox.stack import Stack
from sandbox.units import DAY

IMAGES = Path(__file__).parents[1] / "docs" / "images"
WIDTH, MARGIN = 1360, 16


def save(page: Page, path: Path, down_to: str, margin: int = MARGIN) -> None:
    """The page from its top to just below one element."""
    box = page.locator(down_to).bounding_box()
    assert box
    page.set_viewport_size({"width": WIDTH, "height": round(box["y"] + box["height"]) + margin})
    page.screenshot(path=path)


def take_all(page: Page, origin: str, password: str, folder: Path) -> None:
    page.goto(f"{origin}/admin?range=13w")
    page.get_by_label("Password").fill(password)
    page.get_by_role("button", name="Sign in").click()
    save(page, folder / "dashboard.png", "#churn")
    page.goto(f"{origin}/admin/payments")
    save(page, folder / "payments.png", "tbody tr:nth-child(8)", margin=0)
    page.goto(f"{origin}/admin/subscriptions?q=sample-2")
    page.locator("tbody a").click()
    save(page, folder / "subscription.png", "#timeline")


@click.command()
def main() -> None:
    """Replace the screenshots. It needs Chromium."""
    chromium = shutil.which("chromium")
    if not chromium:
        raise click.ClickException("install Chromium first")
    shop = {"MERCHANT_NAME": "Sample Shop"}
    with Stack(clock_offset=-history.DAYS * DAY, merchant_env=shop, watch=True, mail=True) as stack:
        list(history.live_through(stack))
        with (
            sync_playwright() as playwright,
            playwright.chromium.launch(executable_path=chromium) as browser,
        ):
            page = browser.new_page(viewport={"width": WIDTH, "height": 900})
            take_all(page, stack.merchant.url, stack.api_token, IMAGES)


if __name__ == "__main__":
    main()
