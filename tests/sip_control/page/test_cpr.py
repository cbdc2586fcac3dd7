"""CPR on the caller page. The motion is simulated."""

import pytest
from playwright.sync_api import expect

from control_protocol import cpr_script
from tests.support.browser import Phone, link_of

# A phone in a hand that pushes 5 cm, 80 times a minute.
PUSHING = """
delete DeviceMotionEvent.requestPermission;
setInterval(() => {
  const turn = (2 * Math.PI * 80) / 60;
  const z = 9.8 + 0.025 * turn ** 2 * Math.sin((turn * performance.now()) / 1000);
  const accelerationIncludingGravity = { x: 0, y: 0, z };
  dispatchEvent(new DeviceMotionEvent("devicemotion", { accelerationIncludingGravity }));
}, 16);
"""


def beat_ms(phone):
    return phone.page.evaluate("document.getAnimations().map((a) => a.effect.getTiming().duration)")


def test_a_page_that_joins_late_or_reloads_shows_the_beat_and_the_words(browser, call):
    steps = cpr_script.built_in().adult
    call.post("cpr")
    with Phone(browser, link_of(call), script=PUSHING) as phone:
        phone.tap("Location only").shows("CPR: push hard")
        phone.shows(steps[0])
        assert beat_ms(phone) == [pytest.approx(60_000 / 110)]
        call.http.patch(f"{call.path}/cpr", json={"step": 1})
        phone.shows(steps[1])
        phone.page.reload()
        phone.shows(steps[1])
        phone.shows("Sharing: location")
        expect(phone.page.locator("#shared")).not_to_contain_text("movement")
        assert call.get("vitals") == []
        call.http.delete(f"{call.path}/cpr")
        expect(phone.page.locator("#cpr")).to_be_hidden()
        assert beat_ms(phone) == []


def test_its_accelerometer_is_read_in_plain_view_and_the_caller_is_corrected(browser, call):
    with Phone(browser, link_of(call), script=PUSHING, locale="es") as phone:
        phone.tap("Solo fotos").shows("Compartiendo: fotos")
        call.post("cpr")
        phone.shows("movimiento")
        reading = call.vital("compressions")
        assert (reading["value"], reading["method"]) == (pytest.approx(80, abs=5), "accelerometer")
        phone.shows("Empuje más rápido")
        call.post("hangup")
        phone.shows("Siga empujando")
