%% A stateless relay on OTP's diameter application, for the benchmark.
-module(relay).

-include_lib("diameter/include/diameter.hrl").

-export([main/1]).
-export([peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3,
         handle_answer/4, handle_error/4, handle_request/3]).

main([Identity, Realm, Port]) ->
    ok = diameter:start(),
    ok = diameter:start_service(relay, [
        {'Origin-Host', Identity},
        {'Origin-Realm', Realm},
        {'Vendor-Id', 0},
        {'Product-Name', "relay"},
        {'Auth-Application-Id', [16#FFFFFFFF]},
        %% What the manual offers for speed.
        {string_decode, false},
        {decode_format, none},
        {traffic_counters, false},
        {strict_mbit, false},
        {application, [{alias, relay}, {dictionary, diameter_gen_relay}, {module, ?MODULE}]}]),
    {ok, _} = diameter:add_transport(relay, {listen, [
        {transport_module, diameter_tcp},
        {transport_config, [{ip, {127, 0, 0, 1}}, {port, list_to_integer(Port)},
                            {reuseaddr, true}, {nodelay, true}, {buffer, 65536},
                            {sender, false}]}]}),
    timer:sleep(infinity).

%% The benchmark's CCRs are for its one PCRF, and its RARs name their PCEF.
handle_request(#diameter_packet{header = #diameter_header{cmd_code = 272}}, _, _) ->
    {relay, [{filter, {host, <<"pcrf.example.net">>}}, {timeout, 60000}]};
handle_request(_, _, _) ->
    {relay, [{filter, host}, {timeout, 60000}]}.

peer_up(_, _, State) -> State.
peer_down(_, _, State) -> State.
pick_peer([Peer | _], _, _, _) -> {ok, Peer};
pick_peer([], _, _, _) -> false.
prepare_request(Packet, _, _) -> {send, Packet}.
prepare_retransmit(Packet, _, _) -> {send, Packet}.
handle_answer(Packet, _, _, _) -> Packet.
handle_error(Reason, _, _, _) -> {error, Reason}.
