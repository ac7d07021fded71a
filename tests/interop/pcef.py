"""A PCEF on python-diameter, which knows nothing of groups: python pcef.py PORT SESSIONS.

It prints a JSON line for each CCA and each RAR, and ends its sessions when its input closes.
"""

import json
import sys
import threading

from diameter.message import Avp, constants
from diameter.message.commands import CreditControlRequest
from diameter.node import Node
from diameter.node.application import SimpleThreadingApplication

IDENTITY, REALM = "pgw1.example.net", "example.net"
printing = threading.Lock()


def report(kind, message, **more):
    avps = [avp.code for avp in message.avps]
    with printing:
        print(json.dumps({"kind": kind, "session": message.session_id, "avps": avps, **more}))
        sys.stdout.flush()


def reauthorize(application, rar):
    report("RAR", rar)
    return application.generate_answer(rar, constants.E_RESULT_CODE_DIAMETER_SUCCESS)


def credit_control(application, session, request_type, number):
    ccr = CreditControlRequest()
    ccr.header.application_id = ccr.auth_application_id = constants.APP_3GPP_GX
    ccr.session_id = session
    ccr.origin_host = IDENTITY.encode()
    ccr.origin_realm = ccr.destination_realm = REALM.encode()
    ccr.cc_request_type, ccr.cc_request_number = request_type, number
    ccr.append_avp(Avp.new(constants.AVP_CALLED_STATION_ID, value="internet"))
    cca = application.send_request(ccr)
    report("CCA", cca, result=cca.result_code)


def main(port, count):
    node = Node(IDENTITY, REALM)
    node.validate_received_request_avps = False  # it would ask of Gx what RFC 8506 asks of Gy
    node.wakeup_interval = 1
    uri = f"aaa://proxy.example.net:{port};transport=tcp"
    proxy = node.add_peer(uri, REALM, ["127.0.0.1"], is_persistent=True)
    gx = SimpleThreadingApplication(
        constants.APP_3GPP_GX, is_auth_application=True, request_handler=reauthorize
    )
    node.add_application(gx, [proxy])
    node.start()
    try:
        gx.wait_for_ready()
        sessions = [node.session_generator.next_id() for _ in range(count)]
        for session in sessions:
            credit_control(gx, session, constants.E_CC_REQUEST_TYPE_INITIAL_REQUEST, 0)
        sys.stdin.read()
        for session in sessions:
            credit_control(gx, session, constants.E_CC_REQUEST_TYPE_TERMINATION_REQUEST, 1)
    finally:
        node.stop(wait_timeout=5)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
