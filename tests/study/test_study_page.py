"""The rating page in a real browser, against a real server."""

from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect
from support import MARKUP, read_rows, save, small, start

from enhtorch.study import Study


class Server:
    def start(self, port=0):
        self.process = start("-m", "enhtorch", "rate", "study", "--port", port)
        self.address = self.process.stdout.readline().strip()

    def kill(self):
        self.process.kill()
        self.process.communicate()


@pytest.fixture
def server():
    for i in range(5):
        save(f"study/scene/{MARKUP}{i}.png", small() // (i + 1))
    server = Server()
    server.start()
    yield server
    server.kill()


def settled(page, votes):
    expect(page.locator("#count")).to_contain_text(f"You {votes} ")
    expect(page.locator("#study")).to_have_attribute("aria-busy", "false")


def brighter(page):
    """0 or 1: the side that a simulated observer prefers."""
    return page.evaluate(
        """() => {
          const [a, b] = [...document.querySelectorAll(".pane img")].map((image) => {
            const canvas = new OffscreenCanvas(1, 1).getContext("2d");
            canvas.drawImage(image, 0, 0, 1, 1);
            return canvas.getImageData(0, 0, 1, 1).data[0];
          });
          return Number(b > a);
        }"""
    )


def test_votes_undo_reload_restart_and_export(page, server):
    hosts, errors = set(), []
    page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(server.address)
    page.get_by_label("Your name").fill(MARKUP)
    page.keyboard.press("Enter")
    settled(page, 0)
    assert "png" not in page.locator("#stage").inner_html()
    expect(page.locator("#better")).to_be_disabled()  # Not before both images were seen.
    page.locator("#stage").click()
    if not brighter(page):
        page.keyboard.press("Space")
    page.keyboard.press("Enter")
    settled(page, 1)

    page.keyboard.press("s")
    page.keyboard.press(["ArrowRight", "ArrowLeft"][brighter(page)])
    settled(page, 2)
    page.keyboard.press("u")
    settled(page, 1)
    page.reload()
    for votes in range(1, 9):
        settled(page, votes)
        page.keyboard.press(["ArrowLeft", "ArrowRight"][brighter(page)])
    settled(page, 9)

    server.kill()
    page.keyboard.press(choice := ["ArrowLeft", "ArrowRight"][brighter(page)])
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    server.start(urlsplit(server.address).port)
    page.keyboard.press(choice)
    settled(page, 10)
    votes = Study("study").store.votes()
    assert len(votes) == 10 and all(vote.winner < vote.loser for vote in votes)

    page.get_by_role("link", name="Results").click()
    expect(page.locator("#observers td").first).to_have_text(MARKUP)
    expect(page.locator("#ranking tbody tr")).to_have_count(5)
    assert page.locator("img[src=x]").count() == 0
    with page.expect_download() as download:
        page.locator("#export").click()
    rows = read_rows(download.value.path())
    assert sum(int(row["votes"]) for row in rows) == 20 and all(
        Path("study", row["image"]).exists() for row in rows
    )
    assert hosts == {urlsplit(server.address).netloc} and not errors


def test_it_fits_a_phone_and_shows_pixels_one_to_one(page, server):
    page.set_viewport_size({"width": 360, "height": 640})
    page.goto(server.address)
    page.get_by_label("Your name").fill("one")
    page.get_by_role("button", name="Start").click()
    settled(page, 0)
    page.locator("#zoom").click()
    assert page.locator(".pane img").first.bounding_box()["width"] == 128
    for button in page.locator("button:visible").all():
        expect(button).to_be_in_viewport(ratio=1)
