package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Breach is a way to break a rule. It starts with that rule's number in docs/simulator.md.
type Breach string

const (
	slowSetup          Breach = "1: neither a PSAP nor a refusal in time"
	neverAnswered      Breach = "1: no final response"
	turnedAway         Breach = "1: turned away while a way was open"
	placedTwice        Breach = "1: placed twice"
	wrongPSAP          Breach = "1: went to the wrong PSAP"
	associationMissing Breach = "1: a registered phone lost its association"
	ringsOn            Breach = "1: rings on after its end"
	dialogBroken       Breach = "1: a request in a live dialog failed"
	deliveredTwice     Breach = "1: a request in a dialog was delivered twice"
	ackLost            Breach = "1: the ACK never arrived"
	wrongIdentity      Breach = "2: asserted as somebody else"
	identityMissing    Breach = "2: an identity is missing"
	wrongPhone         Breach = "2: reached another subscriber"
	wrongDialog        Breach = "2: a request in a dialog reached another subscriber"
	wrongPhoneRings    Breach = "2: rings on at another subscriber"
	callbackFailed     Breach = "3: the callback did not arrive"
	relayedOpenly      Breach = "4: a forbidden request got through"
	revocationRefused  Breach = "4: the end of a registration was not taken"
	keysLeaked         Breach = "4: the keys of a challenge were passed on"
	messageAltered     Breach = "4: a body or a foreign header changed"
	messageMalformed   Breach = "4: the node sent a malformed message"
	bearerMissing      Breach = "5: a live call lacks its bearer"
	unwatched          Breach = "5: a registration lacks its policy session"
	sessionLeft        Breach = "5: a policy session is left"
	associationLeft    Breach = "5: an association is left"
	kernelMisused      Breach = "5: the kernel refused an association or its removal"
	stateLeft          Breach = "5: a node holds state when all is quiet"
	keyLeft            Breach = "5: a record is left in Redis"
	recordMissing      Breach = "5: an attempt has no complete call record"
	recordFalse        Breach = "5: a call record is false"
	nodePanicked       Breach = "5: a node panicked"
	reloadRefused      Breach = "5: a good configuration was refused"
)

// Violation is one breach in one history.
type Violation struct {
	Breach Breach
	Call   string // its Call-ID, or the table of a record in Redis
	Detail string
}

func (v Violation) String() string {
	return fmt.Sprintf("rule %s: %s %s", v.Breach, strings.TrimSuffix(v.Call, ownCallID), v.Detail)
}

// Exemption names a case in which the product cannot keep a rule. The empty one is none.
type Exemption string

// docs/resilience.md explains each.
const (
	notTold          Exemption = "no node was told"
	toldElsewhere    Exemption = "the news could not reach this node"
	diedWithRequest  Exemption = "a node died with the request"
	diedWithState    Exemption = "a node died with the only copy"
	tokenAlone       Exemption = "nothing spoke against the token"
	leftByKilled     Exemption = "a killed node left a session without media"
	endMissed        Exemption = "the end of a call could be missed"
	peerForgot       Exemption = "the E-CSCF forgot a ringing call unseen"
	identityExpired  Exemption = "a forged claim got an expired temporary identity"
	noBYE            Exemption = "no BYE reached a node"
	handingOver      Exemption = "a takeover was under way"
	noNode           Exemption = "no node was up"
	redisAway        Exemption = "the replicas could not talk"
	peerAway         Exemption = "the E-CSCF was away"
	pcrfAway         Exemption = "the PCRF was away"
	pcrfNotAskedYet  Exemption = "the PCRF was back, and not yet asked again"
	strLost          Exemption = "a node ended with an STR that no PCRF would take"
	createUnanswered Exemption = "a cut took the answer to a create"
	namesUnknown     Exemption = "a node started while DNS was away"
	associationEnded Exemption = "the association of the dialog had ended"
	clocksDiffer     Exemption = "the clocks could not tell which came first"
	twoReplicas      Exemption = "a replica had no word of the first copy"
	drainEnded       Exemption = "a drain ran out before a hop had taken the call"
	endForgotten     Exemption = "the nodes that saw a call end have gone"
	lateRelease      Exemption = "the news of a release came after the next holder's request"
	phoneSilent      Exemption = "a silent phone was tried by its next way"
	neverIdentified  Exemption = "the caller was never identified"
)

// Situation is something that must arise now and then, or the rules about it are not being tested.
type Situation string

const (
	emergencyCall            Situation = "emergency call"
	emergencyText            Situation = "emergency MESSAGE"
	callAnswered             Situation = "call answered"
	callCancelled            Situation = "call cancelled"
	callRefusedByPSAP        Situation = "call refused by the PSAP"
	noWayOpen                Situation = "380, since no way was open"
	unregisteredBarred       Situation = "380, since the caller was not registered"
	failedOver               Situation = "call tried at two E-CSCFs"
	callerLeft               Situation = "caller left before the outcome"
	cancelElsewhere          Situation = "CANCEL through another replica"
	dialogRequest            Situation = "request in a live dialog"
	dialogElsewhere          Situation = "request in a dialog through another replica"
	callOutlivedNode         Situation = "call outlived its node"
	nameServerAiling         Situation = "one of two name servers is silent, fails or has no zone"
	redisFull                Situation = "Redis is full, and refuses writes"
	redisEvicted             Situation = "Redis has evicted its records"
	misspeltURN              Situation = "misspelt service URN"
	callbackInOtherForm      Situation = "callback to a number in another form"
	movedInCall              Situation = "phone changed port in a call"
	addressInherited         Situation = "address inherited"
	predecessorClaimed       Situation = "caller claimed its predecessor's identity"
	temporaryIdentity        Situation = "temporary identity"
	identityRemembered       Situation = "identity from a registration alone"
	callbackDue              Situation = "callback due"
	callbackElsewhere        Situation = "callback due through another replica"
	callbackAfterMove        Situation = "callback due at a new port or address"
	callbackToInherited      Situation = "callback for an address that another holds"
	homeRequest              Situation = "ordinary request delivered"
	sessionAborted           Situation = "session of a live call aborted"
	registeredPhoneLeft      Situation = "registered phone detached"
	bearerChecked            Situation = "bearer checked"
	trespassInDialog         Situation = "request in a dialog aimed elsewhere"
	dialogBorrowed           Situation = "request in another's dialog"
	tokenOfEndedCall         Situation = "stranger with the token of an ended call"
	callByTLS                Situation = "emergency request by TLS"
	callByIPsec              Situation = "emergency request by IPsec"
	callByIPv6               Situation = "emergency request by IPv6"
	newInterfaceInCall       Situation = "phone changed its interface ID in a call"
	reauthenticated          Situation = "association replaced"
	callOutlivedRegistration Situation = "protected call outlived its registration"
	secureCallbackElsewhere  Situation = "callback due by another replica's TLS or IPsec"
	prackInCall              Situation = "PRACK"
	earlyUpdate              Situation = "UPDATE in an early dialog"
	callReferred             Situation = "REFER"
	requestAfterTransfer     Situation = "request for the host that took a call over"
	registrationRevoked      Situation = "registration ended by NOTIFY"
	calledWhenRevoked        Situation = "ordinary call after such a NOTIFY"
	chosenByCell             Situation = "PSAP chosen by the cell"
	fellBackToPSAP           Situation = "PSAP tried after a better hop"
	callToNewSite            Situation = "call to a next hop's new address"
	callWithoutDNS           Situation = "call while DNS is dead"
	namedByStandby           Situation = "phone named by the standby PCRF"
	namedAfterRefusal        Situation = "phone named by the only PCRF of two that knows it"
	namedOverN5              Situation = "phone named by a PCF"
	namedInARace             Situation = "phone named while Rx and N5 are both asked"
	createRefused            Situation = "N5 session refused for lack of media"
	terminatedOverN5         Situation = "end of a PDU session reported"
	callAtCutOffNode         Situation = "emergency request at a node that alone lacks Redis"
	dialogOnAnotherClock     Situation = "request in a dialog through a replica with another clock"
	answerPassedBy           Situation = "answer through another replica while they could not talk"
	ownerCutOff              Situation = "request in a dialog after its node was long cut off"
	datagramLost             Situation = "datagram lost"
	datagramDuplicated       Situation = "datagram duplicated"
)

func situations() []Situation {
	all := []Situation{
		emergencyCall, emergencyText, callAnswered, callCancelled, callRefusedByPSAP, noWayOpen, unregisteredBarred, failedOver, callerLeft, cancelElsewhere,
		dialogRequest, dialogElsewhere, callOutlivedNode, movedInCall, addressInherited, predecessorClaimed, temporaryIdentity, identityRemembered,
		callbackDue, callbackElsewhere, callbackAfterMove, callbackToInherited, homeRequest, sessionAborted, registeredPhoneLeft, bearerChecked,
		trespassInDialog, dialogBorrowed, tokenOfEndedCall, datagramLost, datagramDuplicated,
		callByTLS, callByIPsec, callByIPv6, newInterfaceInCall, reauthenticated, callOutlivedRegistration, secureCallbackElsewhere,
		prackInCall, earlyUpdate, callReferred, requestAfterTransfer, registrationRevoked, calledWhenRevoked, chosenByCell,
		fellBackToPSAP, callToNewSite, callWithoutDNS, namedByStandby, namedAfterRefusal, callAtCutOffNode, dialogOnAnotherClock,
		answerPassedBy, ownerCutOff, nameServerAiling, redisFull, redisEvicted, misspeltURN, callbackInOtherForm,
		namedOverN5, namedInARace, createRefused, terminatedOverN5,
	}
	for _, action := range troubles {
		all = append(all, troubleSituation(action))
	}
	return all
}

func troubleSituation(action Action) Situation {
	switch subjectOf(action) {
	case thePCRF:
		return Situation("a PCRF " + action)
	case anECSCF:
		return Situation("a next hop " + action)
	case aNode:
		return Situation("a node " + action)
	}
	return Situation(action)
}

// Tally counts what arose, and what was excused.
type Tally struct {
	situations map[Situation]int
	excused    map[excuse]int
}

type excuse struct {
	breach    Breach
	exemption Exemption
}

func newTally() Tally { return Tally{map[Situation]int{}, map[excuse]int{}} }

func (t Tally) add(other Tally) {
	for s, n := range other.situations {
		t.situations[s] += n
	}
	for e, n := range other.excused {
		t.excused[e] += n
	}
}

func (t Tally) missing() []Situation {
	return slices.DeleteFunc(situations(), func(s Situation) bool { return t.situations[s] > 0 })
}

func (t Tally) String() string {
	var b strings.Builder
	b.WriteString("Situations:\n")
	for _, s := range situations() {
		fmt.Fprintf(&b, "%9d  %s\n", t.situations[s], s)
	}
	b.WriteString("Exemptions:\n")
	name := func(e excuse) string { return fmt.Sprintf("%s (rule %s)", e.exemption, e.breach) }
	for _, e := range slices.SortedFunc(maps.Keys(t.excused), func(a, b excuse) int { return strings.Compare(name(a), name(b)) }) {
		fmt.Fprintf(&b, "%9d  %s\n", t.excused[e], name(e))
	}
	return b.String()
}

type verdict struct {
	violations []Violation
	tally      Tally
}

func (w *world) saw(s Situation) { w.verdict.tally.situations[s]++ }

func (w *world) sawIf(arose bool, s Situation) {
	if arose {
		w.saw(s)
	}
}

func (w *world) broke(breach Breach, callID, format string, args ...any) {
	w.verdict.violations = append(w.verdict.violations, Violation{breach, callID, fmt.Sprintf(format, args...)})
}

// brokeUnless is called only for a rule that was broken. So an exemption's count is of real harm.
func (w *world) brokeUnless(exemption Exemption, breach Breach, callID, format string, args ...any) {
	if exemption == "" {
		w.broke(breach, callID, format, args...)
	} else {
		w.verdict.tally.excused[excuse{breach, exemption}]++
	}
}
