<?xml version="1.0" encoding="UTF-8"?>

<!--
	Diameter Group Signaling (RFC 9390, section 7) for Wireshark, which has no names for these AVPs
	in version 4.0. docs/interop.md says where this file goes.
-->
<application id="0" name="Diameter Common Messages" uri="https://www.rfc-editor.org/rfc/rfc9390">
	<avp name="Session-Group-Info" code="671" vendor-bit="mustnot">
		<grouped>
			<gavp name="Session-Group-Control-Vector"/>
			<gavp name="Session-Group-Id"/>
		</grouped>
	</avp>
	<avp name="Session-Group-Control-Vector" code="672" vendor-bit="mustnot">
		<type type-name="Unsigned32"/>
		<enum name="none" code="0"/>
		<enum name="ALLOCATION_ACTION" code="1"/>
		<enum name="STATUS" code="16"/>
		<enum name="ALLOCATION_ACTION and STATUS" code="17"/>
	</avp>
	<avp name="Session-Group-Id" code="673" vendor-bit="mustnot">
		<type type-name="UTF8String"/>
	</avp>
	<avp name="Group-Response-Action" code="674" vendor-bit="mustnot">
		<type type-name="Unsigned32"/>
		<enum name="ALL_GROUPS" code="1"/>
		<enum name="PER_GROUP" code="2"/>
		<enum name="PER_SESSION" code="3"/>
	</avp>
	<avp name="Session-Group-Capability-Vector" code="675" vendor-bit="mustnot">
		<type type-name="Unsigned32"/>
		<enum name="BASE_SESSION_GROUP_CAPABILITY" code="1"/>
	</avp>
</application>
