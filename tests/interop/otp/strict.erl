%% A peer on OTP's diameter application, which a test drives by lines of text.
%%
%% In:  "send HEX", "disconnect".
%% Out: "ready", "up", "message HEX" for what the stack hands to its application, and
%%      "verdict HEX ERRORS" for every message that arrives, those of the base protocol too.
-module(strict).

-include_lib("diameter/include/diameter.hrl").

-export([main/1, inspect/2]).
-export([peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3,
         handle_answer/4, handle_error/4, handle_request/3]).

-define(BASE, diameter_gen_base_rfc6733).
-define(LOOPBACK, {127, 0, 0, 1}).

main([Identity, Role, Port, Watchdog]) ->
    register(driver, self()),
    ok = diameter:start(),
    ok = diameter:start_service(node, [
        {'Origin-Host', Identity}, {'Origin-Realm', "example.net"},
        {'Vendor-Id', 0}, {'Product-Name', "strict"},
        {'Auth-Application-Id', [D:id() || D <- applications()]},
        {strict_mbit, true}, {strict_arities, true}, {restrict_connections, false}
        | [{application, [{alias, D:id()}, {dictionary, D}, {module, ?MODULE},
                          {request_errors, answer}, {answer_errors, callback}]}
           || D <- [?BASE | applications()]]]),
    {ok, _} = diameter:add_transport(node, {list_to_atom(Role), [
        {transport_module, diameter_tcp},
        {transport_config, [{message_cb, {?MODULE, inspect, []}}, {nodelay, true}
                            | address(Role, list_to_integer(Port))]},
        {watchdog_timer, {erlang, list_to_integer, [Watchdog]}},
        {watchdog_config, [{suspect, 0}]}]}),
    io:format("ready~n"),
    spawn_link(fun read/0),
    drive(#{}).

applications() -> [gx, gy, nasreq].

address("listen", Port) -> [{ip, ?LOOPBACK}, {port, Port}, {reuseaddr, true}];
address("connect", Port) -> [{ip, ?LOOPBACK}, {raddr, ?LOOPBACK}, {rport, Port}].

read() ->
    case io:get_line("") of
        eof -> halt();
        Line -> driver ! string:lexemes(Line, " \n"), read()
    end.

%% Waiting holds the process that handles each request, by its Hop-by-Hop id.
drive(Waiting) ->
    receive
        {request, Id, Handler} ->
            drive(Waiting#{Id => Handler});
        ["disconnect"] ->
            diameter:remove_transport(node, true),
            drive(Waiting);
        ["send", Hex] ->
            Bin = binary:decode_hex(list_to_binary(Hex)),
            Header = diameter_codec:decode_header(Bin),
            #diameter_packet{avps = Avps} = diameter_codec:collect_avps(#diameter_packet{bin = Bin}),
            send(Header, [Header | Avps], Waiting),
            drive(Waiting)
    end.

send(#diameter_header{is_request = true, application_id = Id}, Message, _) ->
    ok = diameter:call(node, Id, Message, [detach, {timeout, 60000}]);
send(#diameter_header{hop_by_hop_id = Id}, Message, Waiting) ->
    maps:get(Id, Waiting) ! {reply, Message}.

%% The stack forgives faults in some messages, such as a DWA, so each is also decoded here.
inspect(recv, Bin) ->
    io:format("verdict ~s ~w~n", [binary:encode_hex(Bin), faults(Bin)]),
    [Bin];
inspect(send, Message) -> [Message];
inspect(ack, _) -> [].

faults(Bin) ->
    Header = diameter_codec:decode_header(Bin),
    #diameter_header{application_id = Id, is_error = IsError} = Header,
    [Application] = [D || D <- [?BASE | applications()], D:id() == Id],
    Dictionary = case IsError of true -> ?BASE; false -> Application end,
    Options = #{strict_mbit => true, rfc => 6733, decode_format => record, string_decode => true},
    Packet = diameter_codec:decode(Dictionary, Application, Options, Bin),
    [code(Error) || Error <- Packet#diameter_packet.errors]
        ++ [3008 || not IsError, wrong_flags(Dictionary, Header)]
        ++ [3009 || Avp <- Packet#diameter_packet.avps, wrong_m_bit(Application, Avp)].

code({Code, _Avp}) -> Code;
code(Code) -> Code.

wrong_flags(Dictionary, #diameter_header{cmd_code = Code, is_request = IsRequest,
                                         is_proxiable = Proxiable}) ->
    {_, Flags, _} = Dictionary:msg_header(Dictionary:msg_name(Code, IsRequest)),
    Proxiable /= (Flags band 16#40 /= 0).

wrong_m_bit(Dictionary, [Grouped | _]) -> wrong_m_bit(Dictionary, Grouped);
wrong_m_bit(_, #diameter_avp{name = Name}) when Name == undefined; Name == 'AVP' -> false;
wrong_m_bit(Dictionary, #diameter_avp{name = Name, is_mandatory = Mandatory}) ->
    {_, Flags, _} = try Dictionary:avp_header(Name) catch _:_ -> ?BASE:avp_header(Name) end,
    Mandatory /= (Flags band 16#40 /= 0).

handle_request(#diameter_packet{header = Header, bin = Bin}, _, _) ->
    driver ! {request, Header#diameter_header.hop_by_hop_id, self()},
    show(Bin),
    receive {reply, _} = Reply -> Reply end.

handle_answer(#diameter_packet{bin = Bin}, _, _, _) -> show(Bin).
show(Bin) -> io:format("message ~s~n", [binary:encode_hex(Bin)]).

peer_up(_, _, State) -> io:format("up~n"), State.
peer_down(_, _, State) -> State.
pick_peer([Peer | _], _, _, _) -> {ok, Peer}.
prepare_request(Packet, _, _) -> {send, Packet}.
prepare_retransmit(Packet, _, _) -> {send, Packet}.
handle_error(Reason, _, _, _) -> io:format("error ~w~n", [Reason]).
