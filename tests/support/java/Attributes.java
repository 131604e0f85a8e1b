import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.List;
import org.bouncycastle.asn1.*;
import org.bouncycastle.asn1.cms.Attribute;
import org.bouncycastle.asn1.cms.AttributeTable;
import org.bouncycastle.asn1.cms.CMSAlgorithmProtection;
import org.bouncycastle.asn1.cms.CMSAttributes;
import org.bouncycastle.asn1.esf.*;
import org.bouncycastle.asn1.ess.*;
import org.bouncycastle.asn1.pkcs.PKCSObjectIdentifiers;
import org.bouncycastle.asn1.x509.AttributeCertificate;
import org.bouncycastle.asn1.x509.Certificate;
import org.bouncycastle.cms.CMSSignedData;
import org.bouncycastle.cms.SignerInformation;
import org.bouncycastle.tsp.TimeStampToken;
import org.bouncycastle.util.encoders.Hex;

/** The first signer's attributes as Bouncy Castle's ESF and ESS classes read them: "key=value". */
public class Attributes implements PKCSObjectIdentifiers {
    static final String ATTRIBUTE_CERTIFICATE_REFS = id_aa + ".44";
    static final String ATTRIBUTE_REVOCATION_REFS = id_aa + ".45";
    static final String SIGNER_ATTRIBUTES_V2 = "0.4.0.19122.1.1";

    final List<String> lines = new ArrayList<>();

    public static String run(byte[][] args) throws Exception {
        SignerInformation signer = new CMSSignedData(args[0]).getSignerInfos().iterator().next();
        var found = new Attributes();
        for (AttributeTable table :
                new AttributeTable[] {signer.getSignedAttributes(), signer.getUnsignedAttributes()}) {
            if (table != null) {
                for (Attribute attribute : table.toASN1Structure().getAttributes()) {
                    found.read(attribute.getAttrType(), attribute.getAttributeValues()[0]);
                }
            }
        }
        return String.join("\n", found.lines);
    }

    void read(ASN1ObjectIdentifier type, ASN1Encodable value) throws Exception {
        if (type.equals(id_aa_ets_commitmentType)) {
            put("commitment", CommitmentTypeIndication.getInstance(value).getCommitmentTypeId());
        } else if (type.equals(id_aa_contentHint)) {
            var hints = ContentHints.getInstance(value);
            put("hint", hints.getContentDescriptionUTF8().getString());
            put("hint-type", hints.getContentType());
        } else if (type.equals(id_aa_contentIdentifier)) {
            byte[] octets = ContentIdentifier.getInstance(value).getValue().getOctets();
            put("content-id", new String(octets, StandardCharsets.UTF_8));
        } else if (type.equals(id_aa_ets_signerLocation)) {
            var location = SignerLocation.getInstance(value);
            put("country", location.getCountry().getString());
            put("locality", location.getLocality().getString());
            for (var line : location.getPostal()) {
                put("address", line.getString());
            }
        } else if (type.equals(id_aa_ets_sigPolicyId)) {
            policy(SignaturePolicyIdentifier.getInstance(value).getSignaturePolicyId());
        } else if (type.equals(id_aa_signingCertificateV2)) {
            ESSCertIDv2 id = SigningCertificateV2.getInstance(value).getCerts()[0];
            put("certificate-hash", id.getCertHash());
            if (id.getIssuerSerial() != null) {
                put("certificate-serial", id.getIssuerSerial().getSerial());
            }
        } else if (type.equals(CMSAttributes.cmsAlgorithmProtect)) {
            var protection = CMSAlgorithmProtection.getInstance(value);
            put("protected", protection.getDigestAlgorithm().getAlgorithm());
            put("protected", protection.getSignatureAlgorithm().getAlgorithm());
        } else if (type.equals(id_aa_ets_contentTimestamp)) {
            var token = new TimeStampToken(new CMSSignedData(value.toASN1Primitive().getEncoded()));
            put("content-imprint", token.getTimeStampInfo().getMessageImprintDigest());
        } else if (type.getId().equals(SIGNER_ATTRIBUTES_V2)) {
            signerAttributes(ASN1Sequence.getInstance(value));
        } else if (type.equals(id_aa_ets_certificateRefs)) {
            certificateReferences("", value);
        } else if (type.getId().equals(ATTRIBUTE_CERTIFICATE_REFS)) {
            certificateReferences("attribute-", value);
        } else if (type.equals(id_aa_ets_revocationRefs)) {
            revocationReferences("", value);
        } else if (type.getId().equals(ATTRIBUTE_REVOCATION_REFS)) {
            revocationReferences("attribute-", value);
        } else if (type.equals(id_aa_ets_certValues)) {
            for (var certificate : ASN1Sequence.getInstance(value)) {
                put("certificate-value", Certificate.getInstance(certificate).getEncoded());
            }
        } else if (type.equals(id_aa_ets_revocationValues)) {
            var values = RevocationValues.getInstance(value);
            for (var crl : values.getCrlVals()) {
                put("crl-value", crl.getEncoded());
            }
            for (var answer : values.getOcspVals()) {
                put("ocsp-value", answer.getEncoded());
            }
        }
    }

    void policy(SignaturePolicyId policy) {
        put("policy", policy.getSigPolicyId());
        put("policy-hash", policy.getSigPolicyHash().getHashValue().getOctets());
        SigPolicyQualifiers qualifiers = policy.getSigPolicyQualifiers();
        for (int i = 0; qualifiers != null && i < qualifiers.size(); i++) {
            var kind = qualifiers.getInfoAt(i).getSigPolicyQualifierId();
            var value = qualifiers.getInfoAt(i).getSigQualifier();
            if (kind.equals(id_spq_ets_uri)) {
                put("policy-uri", SPuri.getInstance(value).getUriIA5().getString());
            } else if (kind.equals(id_spq_ets_unotice)) {
                put("policy-notice", SPUserNotice.getInstance(value).getExplicitText().getString());
            } else {
                put("policy-qualifier", kind + " " + value);
            }
        }
    }

    /** It has no class for the second version, but has them for the parts. */
    void signerAttributes(ASN1Sequence fields) throws Exception {
        for (var each : fields) {
            var field = ASN1TaggedObject.getInstance(each);
            if (field.getTagNo() == 0) {
                Object claims = SignerAttribute.getInstance(new DERSequence(field)).getValues()[0];
                for (var claim : (org.bouncycastle.asn1.x509.Attribute[]) claims) {
                    put("claim", claim.getAttrType() + " " + claim.getAttributeValues()[0]);
                }
            } else if (field.getTagNo() == 1) {
                for (var choice : ASN1Sequence.getInstance(field, true)) {
                    var body = ASN1Sequence.getInstance((ASN1TaggedObject) choice, true);
                    put("certified", AttributeCertificate.getInstance(body).getEncoded());
                }
            }
        }
    }

    void certificateReferences(String prefix, ASN1Encodable value) {
        for (var reference : ASN1Sequence.getInstance(value)) {
            put(prefix + "certificate-ref", OtherCertID.getInstance(reference).getCertHash());
        }
    }

    void revocationReferences(String prefix, ASN1Encodable value) throws Exception {
        for (CrlOcspRef group : CompleteRevocationRefs.getInstance(value).getCrlOcspRefs()) {
            if (group.getCrlids() != null) {
                for (CrlValidatedID id : group.getCrlids().getCrls()) {
                    put(prefix + "crl-ref", id.getCrlHash().getHashValue());
                    put(prefix + "crl-issuer", id.getCrlIdentifier().getCrlIssuer().getEncoded());
                }
            }
            if (group.getOcspids() != null) {
                for (OcspResponsesID id : group.getOcspids().getOcspResponses()) {
                    put(prefix + "ocsp-ref", id.getOcspRepHash().getHashValue());
                }
            }
        }
    }

    void put(String key, Object value) {
        lines.add(key + "=" + (value instanceof byte[] ? Hex.toHexString((byte[]) value) : value));
    }
}
