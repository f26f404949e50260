"""Runs aiosmtpd on loopback until standard input closes. It relays nothing."""

import asyncio
import email
import email.policy
import json
import logging
import os
import ssl
import sys

from aiosmtpd.smtp import SMTP, AuthResult

config = json.loads(sys.stdin.readline())
logging.disable(logging.CRITICAL)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("identity.pem")
spool = open("messages.jsonl", "a")
if os.getuid() == 0:
    NOBODY = 65534
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)


class Handler:
    async def handle_RCPT(self, server, session, envelope, address, options):
        if config["Fault"] == "refuse recipient":
            return f"550 5.1.1 <{address}>: no such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        if config["Fault"] == "refuse message":
            return f"554 5.7.1 not for <{envelope.rcpt_tos[0]}>"
        if config["Fault"] == "defer message":
            return f"452 4.2.2 <{envelope.rcpt_tos[0]}> is over quota"
        parsed = email.message_from_bytes(envelope.content, policy=email.policy.default)
        defects = parsed.defects + [d for value in parsed.values() for d in value.defects]
        record = {
            "From": envelope.mail_from,
            "To": envelope.rcpt_tos,
            "TLS": server.transport.get_extra_info("ssl_object") is not None,
            "Headers": parsed.keys(),
            "Subject": str(parsed["Subject"]),
            "Body": parsed.get_content(),
            "Defects": [repr(defect) for defect in defects],
            "Raw": envelope.content.decode("latin-1"),
        }
        print(json.dumps(record), file=spool, flush=True)
        if config["Fault"] == "drop reply":
            server.transport.abort()
        return f"250 queued for <{envelope.rcpt_tos[0]}>"


def authenticate(server, session, envelope, mechanism, given):
    known = (config["Username"].encode(), config["Password"].encode())
    return AuthResult(success=(given.login, given.password) == known, handled=False)


def session():
    starttls = config["TLS"] == "starttls"
    return SMTP(
        Handler(),
        hostname="localhost",
        tls_context=context if starttls else None,
        require_starttls=starttls,
        authenticator=authenticate,
        auth_required=config["Username"] != "",
        auth_require_tls=starttls,
        auth_exclude_mechanism=config["WithoutAuth"],
    )


async def main():
    loop = asyncio.get_running_loop()
    implicit = context if config["TLS"] == "implicit" else None
    listener = await loop.create_server(session, "127.0.0.1", 0, ssl=implicit)
    print(listener.sockets[0].getsockname()[1], flush=True)
    loop.add_reader(sys.stdin, os._exit, 0)
    await listener.serve_forever()


asyncio.run(main())
