"""One call: its SIP leg, who has it, and what its call-taker does with it."""
