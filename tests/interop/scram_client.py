"""A SCRAM-PLUS client on Python's own TLS and hashes (RFC 5802, RFC 5929).

Reads a JSON list of logins on standard input, and prints a JSON list of their outcomes.
"""

import hashlib
import hmac
import imaplib
import json
import secrets
import smtplib
import ssl
import sys
from base64 import b64decode, b64encode

HEADER = b"p=tls-server-end-point,,"


def scram(login, certificate):
    """Yields the client's messages, and is sent the server's."""
    name = login["hash"].replace("-", "").lower()
    bare = f"n={login['user']},r={secrets.token_hex(12)}".encode()
    server_first = yield HEADER + bare
    fields = dict(field.split(b"=", 1) for field in server_first.split(b","))
    salted = hashlib.pbkdf2_hmac(
        name, login["password"].encode(), b64decode(fields[b"s"]), int(fields[b"i"])
    )
    binding = HEADER + hashlib.new(login["certificateHash"], certificate).digest()
    final = b"c=" + b64encode(binding) + b",r=" + fields[b"r"]
    message = b",".join([bare, server_first, final])
    client_key = hmac.digest(salted, b"Client Key", name)
    signature = hmac.digest(hashlib.new(name, client_key).digest(), message, name)
    proof = bytes(a ^ b for a, b in zip(client_key, signature))
    server_final = yield final + b",p=" + b64encode(proof)
    server_key = hmac.digest(salted, b"Server Key", name)
    assert server_final == b"v=" + b64encode(hmac.digest(server_key, message, name))
    yield b""


def responder(login, sock):
    seen = b64decode(login["seen"]) if "seen" in login else sock.getpeercert(binary_form=True)
    exchange = scram(login, seen)
    return lambda challenge=None: exchange.send(challenge or None)


class Context(ssl.SSLContext):
    """Asks for a server name of the test's choice, while connecting to loopback."""

    def wrap_socket(self, sock, server_hostname=None):
        return super().wrap_socket(sock, server_hostname=self.server_name)


def attempt(login):
    context = Context(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(login["caFile"])
    context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
    context.server_name = login["serverName"]
    context.maximum_version = ssl.TLSVersion[login["version"]]
    mechanism = f"SCRAM-{login['hash']}-PLUS"
    try:
        if login["protocol"] == "smtp":
            with smtplib.SMTP("127.0.0.1", login["port"], "client.test") as smtp:
                smtp.starttls(context=context)
                smtp.ehlo()
                if mechanism not in smtp.esmtp_features["auth"].split():
                    return "not offered"
                respond = responder(login, smtp.sock)
                smtp.auth(mechanism, lambda challenge=None: respond(challenge).decode())
        else:
            with imaplib.IMAP4("127.0.0.1", login["port"]) as imap:
                imap.starttls(context)
                if f"AUTH={mechanism}" not in imap.capabilities:
                    return "not offered"
                imap.authenticate(mechanism, responder(login, imap.sock))
    except smtplib.SMTPAuthenticationError as error:
        return "refused" if error.smtp_code == 535 else str(error)
    except imaplib.IMAP4.error as error:
        return "refused" if "AUTHENTICATIONFAILED" in str(error) else str(error)
    return "accepted"


print(json.dumps([attempt(login) for login in json.load(sys.stdin)]))
