"""Each maker's check for the internet, at a node with an origin mounted at /."""

import pytest

from onboard.portal.vendors import expected_by

SUCCESS, ONLINE = b"<BODY>Success</BODY>", b"NetworkManager is online"
PROBES = {
    "connectivitycheck.gstatic.com/generate_204": b"",
    "www.google.com/gen_204": b"",
    "connectivitycheck.platform.hicloud.com/generate_204_0b7c1f0e-52a1-4f0c-9d55-3c1e7a9b2f10": b"",
    "connectivitycheck.cbg-app.huawei.com/generate_204": b"",
    "connectivity.samsung.com.cn/generate_204": b"",
    "connect.rom.miui.com/generate_204?r=1": b"",
    "conn-service-us-04.allawnos.com/generate204": b"",
    "wifi.vivo.com.cn/generate_204": b"",
    "tabletcaptiveportal.com/generate204": b"",
    "edge-http.microsoft.com/captiveportal/generate_204": b"",
    "connectivity-check.ubuntu.com./": b"",
    "spectrum.s3.amazonaws.com/kindle-wifi/wifistub.html": b"81ce4465-7167-4dcb-835b-dcc9e44c112a",
    "nmcheck.gnome.org/check_network_status.txt": ONLINE,
    "network-test.debian.org/nm": ONLINE,
    "networkcheck.kde.org/": b"OK",
    "fedoraproject.org/static/hotspot.txt": b"OK",
    "captive.apple.com/": SUCCESS,
    "www.apple.com/library/test/success.html": SUCCESS,
    "www.thinkdifferent.us/Hq3x/8Lk2.html": SUCCESS,
    "www.msftncsi.com/ncsi.txt": b"Microsoft NCSI",
    "IPv6.msftconnecttest.com:80/connecttest.txt": b"Microsoft Connect Test",
    "detectportal.firefox.com/success.txt?ipv4": b"success\n",
    "detectportal.firefox.com/canonical.html": b"support.mozilla.org/kb/captive-portal",
}


def ask(node, url, phone, **headers):
    host, _, path = url.partition("/")
    return node.get(f"/{path}", host=host, source=phone, **headers)


@pytest.mark.parametrize(("number", "url"), list(enumerate(PROBES, 10)))
def test_a_probe_leads_to_the_portal_and_then_hears_that_all_is_well(node, number, url):
    phone = f"127.0.0.{number}"
    reply = ask(node, url, phone)
    assert (reply.status, reply.headers["location"]) == (302, f"{node.url}/_sky/")
    assert b"/_sky/continue" in node.get("/_sky/", source=phone).body
    node.get("/_sky/continue", "POST", source=phone)
    reply = ask(node, url, phone)
    assert reply.status == (200 if PROBES[url] else 204) and PROBES[url] in reply.body


def test_an_old_iphone_is_known_by_its_name_and_windows_is_always_shown_the_portal(node):
    def statuses():
        iphone = ask(node, "www.apple.com/Hq3x.html", "127.0.0.9", user_agent="CaptiveNetworkSupport-277 wispr")
        return iphone.status, ask(node, "www.msftconnecttest.com/redirect", "127.0.0.9").status

    assert statuses() == (302, 302)
    node.get("/_sky/continue", "POST", source="127.0.0.9")
    assert statuses() == (200, 302)


@pytest.mark.parametrize(
    ("host", "path"),
    [
        ("203.0.113.1", "/generate_204"),
        ("[::1]:8080", "/ncsi.txt"),
        ("localhost:8080", "/generate_204"),
        ("news.example", "/success.txt"),
        ("news.example", "/redirect"),
        ("news.example", "/generate_2048.html"),
        ("news.example", "/library/site/generate_204"),
        ("fedoraproject.org", "/"),
        ("captive.apple.com", "/_sky/continue"),
    ],
)
def test_other_requests_are_left_to_the_origin_or_the_portal(host, path):
    assert expected_by(host, path, "Mozilla/5.0", has_origin=True) is None
