"""Drives Python's ftplib for ftp_test.ts. Arguments: CA file, explicit port, implicit port."""

import base64
import ftplib
import hashlib
import hmac
import io
import ssl
import sys

context = ssl.create_default_context(cafile=sys.argv[1])
EXPLICIT, IMPLICIT = map(int, sys.argv[2:4])


class ImplicitFTP(ftplib.FTP_TLS):
    """ftplib knows only AUTH TLS, so this shakes hands before the greeting."""

    def getresp(self):
        if not isinstance(self.sock, ssl.SSLSocket):
            self.sock = context.wrap_socket(self.sock, server_hostname=self.host)
            self.file = self.sock.makefile("r", encoding=self.encoding)
        return super().getresp()


def connect(port):
    ftp = (ImplicitFTP if port == IMPLICIT else ftplib.FTP_TLS)(context=context)
    ftp.connect("127.0.0.1", port)
    return ftp


def refusal(action):
    try:
        action()
    except ftplib.Error as error:
        return str(error)[:3]


def adat(ftp, data):
    reply = ftp.sendcmd("ADAT " + base64.b64encode(data).decode())
    return reply[:3], base64.b64decode(reply.partition("ADAT=")[2].split(" ")[0])


def transfers(port, passive):
    content = bytes(range(256)) * 1000
    with connect(port) as ftp:
        ftp.login("ann", "two words")
        ftp.prot_p()
        ftp.set_pasv(passive)
        ftp.cwd(ftp.mkd(f"python-{port}-{passive}"))
        ftp.storbinary("STOR née.bin", io.BytesIO(content))
        assert ftp.nlst() == ["née.bin"]
        facts = dict(ftp.mlsd(facts=["type", "size"]))
        assert facts == {"née.bin": {"type": "file", "size": "256000"}}, facts
        got = io.BytesIO()
        ftp.retrbinary("RETR née.bin", got.write, rest=1000)
        assert got.getvalue() == content[1000:]


def plain():
    with connect(EXPLICIT) as ftp:
        assert refusal(lambda: ftp.sendcmd("AUTH PLAIN")) == "534"
        ftp.auth()
        assert ftp.sendcmd("AUTH PLAIN")[:3] == "334"
        assert refusal(lambda: adat(ftp, b"\0ann\0wrong")) == "535"
        ftp.sendcmd("AUTH PLAIN")
        assert adat(ftp, b"\0ann\0two words")[0] == "235"
        assert ftp.pwd() == "/"


def scram():
    def mac(key, text):
        return hmac.digest(key, text, "sha256")

    with connect(IMPLICIT) as ftp:
        ftp.sendcmd("AUTH SCRAM-SHA-256")
        first = b"n=ann,r=fyko+d2lbbFgONRv9qkxdawL"
        code, challenge = adat(ftp, b"n,," + first)
        assert code == "335"
        fields = dict(field.split(b"=", 1) for field in challenge.split(b","))
        salt = base64.b64decode(fields[b"s"])
        salted = hashlib.pbkdf2_hmac("sha256", b"two words", salt, int(fields[b"i"]))
        final = b"c=biws,r=" + fields[b"r"]
        said = b",".join([first, challenge, final])
        key = mac(salted, b"Client Key")
        proof = bytes(a ^ b for a, b in zip(key, mac(hashlib.sha256(key).digest(), said)))
        code, verifier = adat(ftp, final + b",p=" + base64.b64encode(proof))
        assert verifier == b"v=" + base64.b64encode(mac(mac(salted, b"Server Key"), said))
        assert code == "335"
        assert ftp.sendcmd("ADAT")[:3] == "235"
        assert ftp.pwd() == "/"


for port in EXPLICIT, IMPLICIT:
    for passive in True, False:
        transfers(port, passive)
plain()
scram()
print("done")
