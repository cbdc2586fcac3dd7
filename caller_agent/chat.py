"""Text between the caller and the call-taker: real-time text if the call has it, or MESSAGE."""

import asyncio
from collections.abc import Callable
from typing import Protocol

from caller_agent.telephony.phone import Phone
from sip_stack.signalling.body import TEXT
from sip_stack.streams.text import NEW_LINE, Line, keystrokes


class Display(Protocol):
    def note(self, text: str) -> None:
        """Something that happened."""

    def show_typing(self, text: str) -> None:
        """The call-taker's unfinished line."""


class Chat:
    def __init__(self, phone: Phone, display: Display, is_connected: Callable[[], bool]) -> None:
        self._phone = phone
        self._display = display
        self._is_connected = is_connected
        self._theirs, self._shown = Line(), ""
        self._sending: asyncio.Task[None] | None = None
        self._unsent: list[str] = []

    def receive(self, text: str) -> None:
        self._display.note(f"Call-taker wrote: {text}")

    def receive_typing(self, characters: str) -> None:
        for line in self._theirs.type(characters):
            self.receive(line)
        self._display.show_typing(self._theirs.text)

    def type(self, line: str) -> bool:
        """Show the call-taker an unfinished line. False without real-time text."""
        if typed := self._is_connected() and self._phone.type(keystrokes(self._shown, line)):
            self._shown = line
        return typed

    def say(self, line: str) -> None:
        if not self._is_connected():
            self._unsent.append(line)
            self._display.note(f"To be sent once someone answers: {line}")
        elif self.type(line):
            self._phone.type(NEW_LINE)
            self._shown = ""
            self._display.note(f"You wrote: {line}")
        else:
            self._sending = asyncio.create_task(self._send(line, self._sending))

    def end(self) -> None:
        """What the call-taker had typed is as finished as it will get."""
        if self._theirs.text:
            self.receive_typing(NEW_LINE)

    def begin(self) -> None:
        """For each new call."""
        self._shown = ""
        waiting, self._unsent = self._unsent, []
        for line in waiting:
            self.say(line)

    async def _send(self, line: str, previous: asyncio.Task[None] | None) -> None:
        if previous is not None:
            await previous  # Or a lost one would come after the next.
        status = await self._phone.send(TEXT, line.encode())
        self._display.note(
            f"{'You wrote' if status < 300 else f'Not delivered ({status})'}: {line}"
        )
