"""A browser without an engine: it keeps cookies, and presses only buttons that a page shows."""

from html.parser import HTMLParser

from tests.merchant.world import API_TOKEN


class Page(HTMLParser):
    def __init__(self, client, response):
        super().__init__()
        self._client, self.response, self.status = client, response, response.status_code
        self.links, self.buttons = [], []
        self._words, self._sections, self._open = [], {}, []
        self._form = self._clickable = self._select = self._textarea = None
        self.feed(response.text)

    @property
    def text(self):
        return " ".join(" ".join(self._words).split())

    @property
    def labels(self):
        return [button["label"].strip() for button in self.buttons]

    def section(self, id):
        return " ".join(" ".join(self._sections.get(id, [])).split())

    def press(self, label, /, *, follow=True, **typed):
        button = self.buttons[self.labels.index(label)]
        values = button["form"]["values"] | button["values"] | typed
        response = self._client.post(button["form"]["action"], data=values, follow_redirects=follow)
        return Page(self._client, response)

    def href(self, label):
        return next((link["href"] for link in self.links if link["label"].strip() == label), None)

    def follow(self, label):
        return Page(self._client, self._client.get(self.href(label), follow_redirects=True))

    def handle_starttag(self, tag, pairs):
        attributes = dict(pairs)
        name, value = attributes.get("name"), attributes.get("value") or ""
        if tag == "section":
            self._open = self._sections.setdefault(attributes.get("id"), [])
        elif tag == "form":
            self._form = {"action": attributes["action"], "values": {}}
        elif tag == "input" and name and _is_sent(attributes):
            self._form["values"][name] = value
        elif tag == "select":
            self._select = name
        elif tag == "option" and (
            "selected" in attributes or self._select not in self._form["values"]
        ):
            self._form["values"][self._select] = value
        elif tag == "textarea":
            self._textarea, self._form["values"][name] = name, ""
        elif tag == "button":
            self._clickable = {
                "label": "",
                "form": self._form,
                "values": {name: value} if name else {},
            }
            self.buttons.append(self._clickable)
        elif tag == "a":
            self._clickable = {"label": "", "href": attributes["href"]}
            self.links.append(self._clickable)

    def handle_endtag(self, tag):
        if tag in ("a", "button", "textarea"):
            self._clickable = self._textarea = None
        elif tag == "section":
            self._open = []

    def handle_data(self, data):
        self._words.append(data)
        self._open.append(data)
        if self._clickable:
            self._clickable["label"] += data
        if self._textarea:
            self._form["values"][self._textarea] += data


def _is_sent(field):
    kind = field.get("type")
    return kind != "checkbox" and (kind != "radio" or "checked" in field)


class Visitor:
    def __init__(self, app, address="127.0.0.1"):
        self.client = app.test_client()
        self.client.environ_base["REMOTE_ADDR"] = address

    def open(self, url, **query):
        response = self.client.get(url, query_string=query or None, follow_redirects=True)
        return Page(self.client, response)

    def sign_in(self, password=API_TOKEN, **options):
        return self.open("/admin/sign-in").press("Sign in", password=password, **options)

    def post(self, url, **values):
        """A form that no page offers, such as one from a tab that is out of date."""
        token = self.open("/admin/plans").buttons[0]["form"]["values"]["csrf_token"]
        return Page(self.client, self.client.post(url, data={"csrf_token": token, **values}))

    def subscription(self, subscription):
        return self.open(f"/admin/subscriptions/{subscription['id']}")


def portal_url(world, subscription, **options):
    return world.post(f"/customers/{subscription['customer_id']}/portal_link", **options)["url"]
